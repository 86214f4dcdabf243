//! `cargo xtask package`: what would be published is whole, and the command works once installed.

mod archives;
mod install;

use std::ffi::OsString;

use anyhow::bail;

use self::install::Installer;
use crate::shell;

pub fn run(arguments: &[OsString]) -> anyhow::Result<()> {
    let (is_quick, with_git) = match arguments {
        [] => (false, false),
        [flag] if flag == "--quick" => (true, false),
        [flag] if flag == "--git" => (false, true),
        _ => bail!("`package` takes --quick, --git or nothing"),
    };
    // The packages are verified and installed in one target folder, so that they share dependencies.
    let target = shell::target().join("package-check");
    let mut package = install::cargo("package --workspace --allow-dirty", &target);
    shell::run(package.args(is_quick.then_some("--no-verify")))?;

    let archives = archives::published(&target.join("package"))?;
    archives.iter().try_for_each(archives::Archive::check_files)?;
    if !is_quick {
        let installer = Installer::new(target)?;
        installer.try_packages(&archives)?;
        if with_git {
            installer.try_git()?;
        }
    }
    Ok(())
}
