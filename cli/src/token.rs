//! `unanim token`.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;

use anyhow::{Context, Result};
use unanim_host::{Host, OsHost};

use crate::args::{Token, read_tokens};
use crate::text::say;

pub fn run(args: &Token) -> Result<()> {
    for path in &args.files {
        let written = File::options().write(true).create_new(true).mode(0o600).open(path).and_then(|mut file| {
            writeln!(file, "{:032x}{:032x}", OsHost.random(), OsHost.random())?;
            file.sync_all()
        });
        match written {
            Err(_) if path.exists() => Ok::<_, io::Error>(()),
            other => other,
        }
        .with_context(|| format!("cannot write {}", path.display()))?;
        let tokens = read_tokens(path)?;
        if args.show {
            say(&tokens[0])?;
        }
    }
    Ok(())
}
