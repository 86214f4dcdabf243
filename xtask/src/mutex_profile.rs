//! `cargo xtask mutex-profile`: `cargo gomutex profile`, with the examples as the default.

use std::ffi::OsString;
use std::process::ExitCode;

pub fn run(arguments: &[OsString]) -> anyhow::Result<ExitCode> {
    let end = arguments.iter().position(|argument| argument == "--").unwrap_or(arguments.len());
    let (flags, program) = arguments.split_at(end);
    let has_any = |starts: &[&str]| {
        flags.iter().any(|flag| {
            starts.iter().any(|start| flag.as_encoded_bytes().starts_with(start.as_bytes()))
        })
    };
    let is_run = !flags.iter().any(|flag| flag == "test" || flag == "bench" || flag == "nextest");

    let mut command = [&["profile".into()], flags].concat();
    if !has_any(&["-p", "--package", "--workspace", "--manifest-path"]) {
        command.extend(["--package", "gomutex-examples"].map(Into::into));
        if is_run && !has_any(&["--bin", "--example"]) {
            command.extend(["--bin", "kv_before"].map(Into::into));
        }
    }
    crate::command::run(command.iter().chain(program))
}
