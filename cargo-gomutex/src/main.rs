//! The `cargo gomutex` command.

fn main() -> std::process::ExitCode {
    // Cargo passes the subcommand's name as the first argument.
    let mut arguments = std::env::args_os().skip(1).peekable();
    arguments.next_if(|first| first == "gomutex");
    cargo_gomutex::run(arguments)
}
