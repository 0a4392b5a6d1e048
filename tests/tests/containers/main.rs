//! The image, in real containers on a private network.

mod compose;
mod fleet;
mod outages;

use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};

const IMAGE: &str = "unanim:test";

fn deploy(script: &str) -> Command {
    Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("../deploy").join(script))
}

/// Builds the image, once. Since it then exists, nothing tries to pull it.
fn image() -> &'static str {
    static BUILT: LazyLock<()> = LazyLock::new(|| {
        let earlier = docker(&["images", "--quiet", IMAGE]);
        succeed(deploy("image").arg(IMAGE).arg(unanim_tests::static_binary()));
        if !earlier.is_empty() && earlier != docker(&["images", "--quiet", IMAGE]) {
            let _ = Command::new("docker").args(["rmi", &earlier]).output();
        }
    });
    LazyLock::force(&BUILT);
    IMAGE
}

/// For a test's containers, networks and volumes.
fn unique_name() -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    format!("unanim-test-{}-{}", std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed))
}

#[track_caller]
fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

#[track_caller]
fn docker(arguments: &[&str]) -> String {
    succeed(Command::new("docker").args(arguments))
}
