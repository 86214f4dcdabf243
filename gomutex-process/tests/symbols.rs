//! Addresses get their names in shared libraries of every build, in this process and in another.
#![cfg(target_os = "linux")]
#![allow(unsafe_code)]

use std::ffi::CString;
use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use gomutex_process::symbols::{Cache, Files, OwnSymbols, Sources, Symbolizer};
use tempfile::TempDir;

/// `exported` begins on line 6. Only debug information knows of `inlined`, which is all its body.
const LIBRARY: &str = r#"#![no_std]
#[panic_handler] fn panic(_: &core::panic::PanicInfo) -> ! { loop {} }
#[inline(always)] fn inlined(target: &mut u8) { *target = 5 }

#[unsafe(no_mangle)]
pub extern "C" fn exported(target: &mut u8) { inlined(target) }
"#;
const WITH_LINES: [&str; 2] = ["plugin::inlined:3", "exported:6"];
const NAME_ONLY: [&str; 1] = ["exported:0"];

fn run(folder: &Path, line: &str) {
    let mut words = line.split_whitespace();
    let status = Command::new(words.next().unwrap()).args(words).current_dir(folder).status();
    assert!(status.unwrap().success(), "{line}");
}

struct Plugin(TempDir);

impl Plugin {
    fn build(flags: &str) -> Self {
        let plugin = Self(tempfile::tempdir().unwrap());
        fs::write(plugin.0.path().join("plugin.rs"), LIBRARY).unwrap();
        plugin.rebuild(flags);
        plugin
    }

    fn rebuild(&self, flags: &str) {
        let rustc = "rustc plugin.rs --crate-type=cdylib -O -Cpanic=abort -Cdebuginfo=1";
        run(self.0.path(), &format!("{rustc} -Clink-arg=-Wl,--build-id {flags}"));
    }

    fn path(&self) -> PathBuf {
        self.0.path().join("libplugin.so")
    }

    /// Loads the library for good, and returns an address just after the start of `exported`.
    fn load(&self) -> usize {
        let path = CString::new(self.path().as_os_str().as_bytes()).unwrap();
        // SAFETY: both strings end with a zero, and the library has no constructors.
        let function = unsafe {
            let library = libc::dlopen(path.as_ptr(), libc::RTLD_LAZY);
            assert!(!library.is_null());
            libc::dlsym(library, c"exported".as_ptr())
        };
        function.addr() + 1
    }
}

/// Returns `function:line` for each frame at a return address.
fn labels(symbols: &mut OwnSymbols, address: usize) -> Vec<String> {
    let frames = symbols.resolve([address]).remove(&address).unwrap();
    let label = |frame: &gomutex_profile::Frame| {
        format!("{}:{}", frame.function.as_deref().unwrap_or("?"), frame.line.unwrap_or(0))
    };
    frames.iter().map(label).collect()
}

/// Returns the longest list of labels near `start`. A function may begin with a prologue.
fn deepest(symbols: &mut OwnSymbols, start: usize) -> Vec<String> {
    let all = (0..8).rev().map(|offset| labels(symbols, start + offset));
    all.max_by_key(Vec::len).unwrap()
}

#[test]
fn plugins_loaded_after_the_first_look_up_have_lines_however_they_keep_them() {
    let mut symbols = OwnSymbols::default();
    assert_eq!(labels(&mut symbols, 1), [""; 0]);
    for flags in [
        "",
        "-Clink-arg=-Wl,--compress-debug-sections=zlib",
        "-Csplit-debuginfo=packed",
        "-Csplit-debuginfo=unpacked",
    ] {
        let plugin = Plugin::build(flags);
        assert_eq!(deepest(&mut symbols, plugin.load()), WITH_LINES, "{flags}");
    }
}

#[test]
fn a_separate_debug_file_is_used_only_if_it_is_of_the_same_build() {
    let plugin = Plugin::build("");
    run(plugin.0.path(), "objcopy --only-keep-debug libplugin.so plugin.debug");
    run(plugin.0.path(), "objcopy --strip-all --add-gnu-debuglink=plugin.debug libplugin.so");
    let address = plugin.load();
    assert_eq!(deepest(&mut OwnSymbols::default(), address), WITH_LINES);

    plugin.rebuild("-Cmetadata=other -Clink-arg=-Wl,--build-id=0x0123 -o other.so");
    run(plugin.0.path(), "objcopy --only-keep-debug other.so plugin.debug");
    assert_eq!(deepest(&mut OwnSymbols::default(), address), NAME_ONLY);
}

#[test]
fn a_replaced_plugin_keeps_its_own_names() {
    let plugin = Plugin::build("");
    let (mut symbols, address) = (OwnSymbols::default(), plugin.load());
    labels(&mut symbols, address);
    fs::remove_file(plugin.path()).unwrap();
    plugin.rebuild("-Cstrip=symbols");
    assert_eq!(deepest(&mut symbols, address + 1), WITH_LINES);
}

#[test]
fn the_c_library_of_another_process_is_named_after_that_has_ended() {
    let folder = tempfile::tempdir().unwrap();
    let program = r#"
        unsafe extern "C" { fn getpid() -> i32; }
        fn main() {
            println!("{} {}", getpid as *const () as usize, main as *const () as usize);
            std::io::stdin().read_line(&mut String::new()).unwrap();
        }"#;
    fs::write(folder.path().join("other.rs"), program).unwrap();
    run(folder.path(), "rustc other.rs --edition=2024");
    let mut command = Command::new(folder.path().join("other"));
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let line = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();

    folder.close().unwrap();
    let modules = Files::default().modules_of(child.id());
    assert!(child.wait().unwrap().success());

    let (sources, cache) = (Sources::default(), Cache::default());
    let mut symbolizer = Symbolizer::new(&sources, &cache);
    let mut name = |address: &str| {
        let symbols = symbolizer.frames(&modules, address.parse::<u64>().unwrap() + 1);
        symbols.last().unwrap().frame.function.clone().unwrap()
    };
    let (in_libc, in_program) = line.split_once(' ').unwrap();
    // With libc's debug information installed, the name has a prefix.
    assert!(name(in_libc).ends_with("getpid"));
    assert_eq!(name(in_program), "other::main");
}
