//! The `unanim` binary, built now in the profile of the running test, so that it is never stale.

use std::env::current_exe;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

/// The folder of the profile.
fn folder() -> PathBuf {
    current_exe().unwrap().ancestors().nth(2).unwrap().to_owned()
}

fn is_release() -> bool {
    folder().ends_with("release")
}

/// Returns the folder that it has built into.
fn cargo(command: &str, arguments: &[&str]) -> PathBuf {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args([command, "--quiet"]).args(is_release().then_some("--release")).args(arguments);
    // Cargo set these for the test. Build scripts watch some of them, and would run again.
    for (name, _) in
        std::env::vars().filter(|(name, _)| name.starts_with("CARGO_PKG") || name.starts_with("CARGO_MANIFEST"))
    {
        cargo.env_remove(name);
    }
    assert!(cargo.current_dir(env!("CARGO_MANIFEST_DIR")).status().unwrap().success(), "cannot build unanim");
    folder()
}

/// `TESTED_BINARY` names one to use in its place.
pub fn binary() -> &'static Path {
    static BINARY: LazyLock<PathBuf> = LazyLock::new(|| {
        if let Some(path) = std::env::var_os("TESTED_BINARY") {
            return path.into();
        }
        let test = current_exe().unwrap().file_name().unwrap().to_str().unwrap().split('-').next().unwrap().to_owned();
        // Naming a test gives the dependencies the features that they were built with for this one.
        let also = if is_release() { Vec::new() } else { vec!["--examples", "--test", &test] };
        cargo("build", &[&["--workspace", "--bin", "unanim"][..], &also].concat()).join("unanim")
    });
    &BINARY
}

/// The same program, linked as for the image.
pub fn static_binary() -> PathBuf {
    let arguments = ["--example", "linked", "--", "-Ctarget-feature=+crt-static", "-Cstrip=symbols"];
    cargo("rustc", &arguments).join("examples/linked")
}
