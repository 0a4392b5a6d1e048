//! The demo's servers, each a real process of this binary.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};

/// It is killed when dropped.
pub struct Process {
    child: Child,
    pub address: String,
}

impl Process {
    /// Starts `unanim ROLE` on a free port, with its data and its log under `scratch`.
    pub async fn start(scratch: &Path, role: &str, name: &str, flags: &[String]) -> Result<Self> {
        let log = scratch.join(format!("{name}.log"));
        let mut command = Command::new(std::env::current_exe()?);
        command.args([role, "--listen", "127.0.0.1:0", "--dir"]).arg(scratch.join(name)).args(flags);
        for (variable, _) in
            std::env::vars_os().filter(|(variable, _)| variable.as_encoded_bytes().starts_with(b"UNANIM_"))
        {
            command.env_remove(variable);
        }
        let child = command.stdin(Stdio::null()).stderr(File::create(&log)?).spawn()?;
        let mut process = Self { child, address: String::new() };
        process.address = eventually(&format!("{name} to start"), async || {
            let logged = fs::read_to_string(&log)?;
            if process.child.try_wait()?.is_some() {
                bail!("{name} did not start: {}", logged.trim());
            }
            let rest = logged.split_once("is listening address=").map(|(_, rest)| rest);
            Ok(rest.and_then(|rest| rest.split_once('\n')).map(|(address, _)| address.to_owned()))
        })
        .await?;
        Ok(process)
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub async fn ended(&mut self) -> Result<ExitStatus> {
        eventually("the process to end", async || Ok(self.child.try_wait()?)).await
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Asks until there is an answer.
pub async fn eventually<T>(what: &str, mut ask: impl AsyncFnMut() -> Result<Option<T>>) -> Result<T> {
    let asking = async {
        loop {
            if let Some(answer) = ask().await? {
                return Ok(answer);
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(30), asking)
        .await
        .with_context(|| format!("waited too long for {what}"))?
}
