//! `cargo gomutex build`: let Cargo build the programs with the probe of a service, and copy them out.

use std::io::BufReader;
use std::path::PathBuf;
use std::process::Stdio;

use anyhow::{Context, anyhow, ensure};
use cargo_metadata::Message;
use gomutex_probe::{Purpose, Session};

use crate::cargo::{self, Invocation, Project, signals};
use crate::{cli, style};

pub(crate) fn run(arguments: cli::WithCargo) -> anyhow::Result<u8> {
    let project = Project::new(Invocation::build(arguments.cargo))?;
    let out = project.output_folder(arguments.out, "gomutex-build")?;
    let mut programs = Vec::<PathBuf>::new();
    let build = |session: &Session| {
        let format = vec!["--message-format=json-render-diagnostics".into()];
        let mut command = project.invocation.command(format, Some(session.profile_name()));
        session.join(&mut command);
        let mut child = command.stdout(Stdio::piped()).spawn().context("cannot run cargo")?;
        programs.clear();
        for message in child
            .stdout
            .take()
            .into_iter()
            .flat_map(|pipe| Message::parse_stream(BufReader::new(pipe)))
        {
            if let Message::CompilerArtifact(artifact) = message? {
                programs.extend(artifact.executable.map(Into::into));
            }
        }
        Ok(signals::exit_code(child.wait()?))
    };
    let (status, session) = cargo::with_fallbacks(project.plan(Purpose::Service), build)?
        .map_err(|reason| anyhow!("nothing was built, since {reason}"))?;
    if status != 0 {
        return Ok(status);
    }
    ensure!(
        !programs.is_empty(),
        "Cargo built no program; choose one with --bin, --example or --package"
    );

    let mut written = Vec::new();
    for program in programs {
        let to = out.join(program.file_name().unwrap_or_default());
        ensure!(
            !written.contains(&to),
            "two programs would both be {}; build them one at a time",
            to.display()
        );
        let coverage = session
            .deliver(&program, &to)
            .with_context(|| format!("cannot write {}", to.display()))?;
        style::status("Built", to.display());
        style::status("", coverage);
        written.push(to);
    }
    session.finish();
    Ok(0)
}
