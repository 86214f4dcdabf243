//! A Wine of the project's own, in the target folder.

use std::fs;
use std::process::Command;

use crate::shell;

/// Rust's standard library gets random numbers from this function, which Wine 8 does not have.
const RANDOM: &str = "#include <windows.h>
BOOLEAN NTAPI SystemFunction036(PVOID, ULONG);
__declspec(dllexport) BOOL WINAPI ProcessPrng(PBYTE data, SIZE_T size) {
    return SystemFunction036(data, size);
}
";

pub fn prepare(cargo: &mut Command, compiler: &str) -> anyhow::Result<()> {
    let folder = shell::target().join("tools/wine");
    let (source, library) = (folder.join("random.c"), folder.join("bcryptprimitives.dll"));
    if !library.exists() {
        fs::create_dir_all(&folder)?;
        fs::write(&source, RANDOM)?;
        let mut compile = Command::new(compiler);
        shell::run(compile.arg("-shared").arg(source).arg("-ladvapi32").arg("-o").arg(library))?;
    }
    cargo
        .env("WINEPREFIX", folder.join("prefix"))
        .env("WINEPATH", folder)
        .env("WINEDEBUG", "-all")
        // Otherwise its first start offers to download .NET and a browser.
        .env("WINEDLLOVERRIDES", "mscoree,mshtml=");
    Ok(())
}
