//! One `unanim sql --json` process, driven through its pipes.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::PATIENCE;

/// It is killed when dropped.
pub struct Shell {
    child: Child,
    lines: Receiver<String>,
    /// A reply that has come but has not been taken.
    arrived: Option<Value>,
    unanswered: usize,
}

impl Shell {
    pub(crate) fn start(mut command: Command) -> Self {
        let mut child = command.arg("--json").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let (sender, lines) = channel();
        let output = BufReader::new(child.stdout.take().unwrap());
        std::thread::spawn(move || output.lines().map_while(Result::ok).try_for_each(|line| sender.send(line)));
        Self { child, lines, arrived: None, unanswered: 0 }
    }

    /// A block ends with `; /`.
    pub fn send(&mut self, statement: &str) {
        self.unanswered += 1;
        let text =
            statement.strip_suffix("; /").map_or_else(|| format!("{statement};\n"), |block| format!("{block};\n/\n"));
        self.child.stdin.as_mut().unwrap().write_all(text.as_bytes()).unwrap();
    }

    fn receive(&mut self, limit: Duration) {
        if self.arrived.is_none() && self.unanswered > 0 {
            match self.lines.recv_timeout(limit) {
                Ok(line) => {
                    (self.arrived, self.unanswered) = (Some(serde_json::from_str(&line).unwrap()), self.unanswered - 1)
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => panic!("the shell has ended"),
            }
        }
    }

    /// Whether a statement has been sent and its reply has not come.
    pub fn is_waiting(&mut self) -> bool {
        self.receive(Duration::ZERO);
        self.arrived.is_none() && self.unanswered > 0
    }

    pub fn reply(&mut self) -> Value {
        self.reply_within(PATIENCE)
    }

    pub fn reply_within(&mut self, limit: Duration) -> Value {
        self.receive(limit);
        self.arrived.take().expect("the statement is answered in time")
    }

    pub fn ask(&mut self, statement: &str) -> Value {
        self.send(statement);
        self.reply()
    }

    /// For a statement that must succeed.
    #[track_caller]
    pub fn run(&mut self, statement: &str) -> Value {
        let reply = self.ask(statement);
        assert_eq!(reply["ok"], true, "{statement:.200}: {reply}");
        reply
    }

    #[track_caller]
    pub fn rows(&mut self, query: &str) -> Value {
        self.run(query)["rows"].take()
    }

    /// For a statement that must fail with this code. Returns the message.
    #[track_caller]
    pub fn fails(&mut self, statement: &str, sqlstate: &str) -> String {
        let reply = self.ask(statement);
        assert_eq!(reply["error"]["sqlstate"], sqlstate, "{statement:.200}: {reply}");
        reply["error"]["message"].as_str().unwrap().to_owned()
    }

    /// How many requests for locks are waiting on this shell's node.
    pub fn lock_waits(&mut self) -> usize {
        self.rows("SHOW LOCKS").as_array().unwrap().iter().filter(|lock| lock[6] == "waiting").count()
    }

    /// Presses Ctrl-C.
    pub fn interrupt(&mut self) {
        kill_process(Pid::from_child(&self.child), Signal::INT).unwrap();
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
