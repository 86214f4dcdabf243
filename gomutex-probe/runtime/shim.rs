//! Stands in for rustc and for the linker during a profiled build, and asks the command what to run.
//!
//! The command cannot play these parts itself, since it may be a library inside someone's `xtask`.
//!
//! A question is a list of strings that each end with a zero: the role, the folder, why the last answer
//! failed, the `VARIABLES`, and the arguments. An answer is another: `try` or `run`, a value for
//! `GOMUTEX_LINK`, and a command line.

#[cfg(unix)]
fn main() -> std::process::ExitCode {
    shim::run().unwrap_or_else(|error| {
        eprintln!("error: cargo gomutex cannot run the compiler or the linker: {error}");
        std::process::ExitCode::FAILURE
    })
}

#[cfg(not(unix))]
fn main() {}

#[cfg(unix)]
mod shim {
    use std::ffi::{OsStr, OsString};
    use std::io::{self, Read, Write};
    use std::os::unix::ffi::OsStrExt;
    use std::os::unix::net::UnixStream;
    use std::os::unix::process::CommandExt;
    use std::process::{Command, ExitCode};
    use std::{env, net};

    const VARIABLES: [&str; 4] =
        ["CARGO_PKG_NAME", "CARGO_PKG_VERSION", "CARGO_MANIFEST_DIR", "GOMUTEX_LINK"];

    pub fn run() -> io::Result<ExitCode> {
        let mut arguments = env::args_os();
        let is_rustc =
            arguments.next().is_some_and(|name| name.as_bytes().ends_with(b"gomutex-rustc"));
        let arguments: Vec<_> = arguments.collect();
        let mut failure = String::new();
        loop {
            let answer = match ask(if is_rustc { "rustc" } else { "link" }, &failure, &arguments) {
                // A program that has outlived the command may run Cargo.
                Err(_) if is_rustc => [vec!["run".into(), "".into()], arguments.clone()].concat(),
                answer => answer?,
            };
            let [how, link, program, rest @ ..] = &answer[..] else {
                return Err(io::ErrorKind::InvalidData.into());
            };
            let mut command = Command::new(program);
            command.args(rest).env("GOMUTEX_LINK", link);
            if how == "run" {
                return Err(command.exec());
            }
            let output = command.output()?;
            if output.status.success() {
                io::stdout().write_all(&output.stdout)?;
                io::stderr().write_all(&output.stderr)?;
                return Ok(ExitCode::SUCCESS);
            }
            failure = format!("{}{}", String::from_utf8_lossy(&output.stderr), output.status)
                .replace('\0', " ");
        }
    }

    fn ask(role: &str, failure: &str, arguments: &[OsString]) -> io::Result<Vec<OsString>> {
        let socket = env::var_os("GOMUTEX_PROBE").unwrap_or_default();
        let mut stream =
            UnixStream::connect(OsStr::from_bytes(socket.as_bytes().get(1..).unwrap_or_default()))?;
        let head = [role.into(), env::current_dir()?.into(), failure.into()];
        let variables = VARIABLES.map(|name| env::var_os(name).unwrap_or_default());
        let mut bytes = Vec::new();
        for word in head.iter().chain(&variables).chain(arguments) {
            bytes.extend(word.as_bytes());
            bytes.push(0);
        }
        stream.write_all(&bytes)?;
        stream.shutdown(net::Shutdown::Write)?;
        bytes.clear();
        stream.read_to_end(&mut bytes)?;
        let words = bytes.strip_suffix(&[0]).ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok(words.split(|byte| *byte == 0).map(|word| OsStr::from_bytes(word).into()).collect())
    }
}
