use unanim_engine::Phase;
use unanim_rpc::Metrics;

use crate::Node;

impl Node {
    pub fn report(&self, metrics: &Metrics) {
        let name = |name: &str| format!("unanim_node_{name}");
        let gauge = |short, help, value| metrics.gauge(&name(short), help, value);
        let counter = |short, help, value| metrics.counter(&name(short), help, value);
        let ((engine, log), open) = (self.engine().statistics(), self.engine().transactions());
        let (oldest_vote, forced) = self.branches.census();
        let age = oldest_vote.map_or(0, |vote| self.engine().clock().tick().saturating_sub(vote));

        counter("commits_total", "Commits that changed something.", engine.commits as f64);
        gauge("open_transactions", "Transactions and branches that have not ended.", open.len() as f64);
        let prepared = open.iter().filter(|it| it.phase == Phase::Prepared).count();
        gauge("prepared_branches", "Branches that wait for their decision.", prepared as f64);
        gauge("oldest_prepared_age_seconds", "How long the oldest of those has waited.", age as f64 / 1e9);
        gauge("forced_branches", "Branches that were forced, and are not forgotten.", forced as f64);
        counter("lock_waits_total", "Requests for a lock that had to wait.", engine.lock_waits as f64);
        counter("lock_wait_seconds_total", "How long those waited.", engine.lock_wait_time.as_secs_f64());
        gauge("lock_waiters", "Requests that are waiting now.", engine.lock_waiters as f64);
        counter("deadlocks_total", "Transactions that lost a deadlock here.", engine.deadlocks as f64);
        counter("checkpoints_total", "Checkpoints.", engine.checkpoints as f64);
        metrics.log("unanim_node", log.syncs, log.sync_time, log.unarchived.zip(Some(log.archive_failure.is_some())));
    }
}
