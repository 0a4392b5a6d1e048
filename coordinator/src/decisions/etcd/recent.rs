//! A question to etcd that many ask at once.

use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::Result;

/// When it was last asked, and how that went. One is on its way at a time, so no answer replaces a later one.
#[derive(Default)]
pub struct Recent(Mutex<Option<(Instant, Result<()>)>>);

impl Recent {
    /// Callers share an attempt that began after they asked.
    pub async fn share(&self, attempt: impl Future<Output = Result<()>>) -> Result<()> {
        let asked = Instant::now();
        let mut last = self.0.lock().await;
        if let Some((_, result)) = last.as_ref().filter(|(began, _)| *began > asked) {
            return result.clone();
        }
        let began = Instant::now();
        last.insert((began, attempt.await)).1.clone()
    }
}
