use unanim_proto::{Error, Outcome, SqlState};

use super::*;
use crate::ResourceName;

fn name(text: &str) -> ResourceName {
    text.parse().unwrap()
}

fn voter(resource: &str) -> Voter {
    Voter { resource: name(resource), identity: resource.into() }
}

fn yes(resource: &str, timestamp: u64) -> Input {
    Input::Voted(name(resource), Ok(Vote::Prepared { timestamp, identity: resource.into() }))
}

fn read_only(resource: &str, timestamp: u64) -> Input {
    Input::Voted(name(resource), Ok(Vote::ReadOnly { timestamp, ceiling: timestamp + 100 }))
}

fn error(sqlstate: SqlState) -> Error {
    Error::new(sqlstate, "test")
}

/// A transaction that has run a statement on each resource, writing or not.
fn after(statements: &[(&str, bool)]) -> Transaction {
    let mut transaction = Transaction::begin(false);
    for &(resource, wrote) in statements {
        transaction.start_statement(Ok(name(resource))).unwrap();
        assert_eq!(
            transaction.handle(Input::Executed(
                name(resource),
                Ok(Progress { wrote, commits_alone: true, ..Default::default() })
            )),
            []
        );
    }
    transaction
}

fn refusal(effects: &[Effect]) -> (SqlState, Option<Outcome>) {
    let Some(Effect::Answer(Err(error))) = effects.last() else { panic!("no refusal in {effects:?}") };
    (error.sqlstate(), error.outcome())
}

#[test]
fn two_writers_commit_at_the_largest_vote_and_retire_after_both_acknowledge() {
    let mut it = after(&[("a", true), ("b", true), ("c", false)]);
    assert_eq!(it.handle(Input::Commit), ["a", "b", "c"].map(|it| Effect::Prepare(name(it))));
    assert_eq!(it.handle(yes("a", 7)), []);
    assert_eq!(it.handle(read_only("c", 9)), []);
    assert_eq!(it.handle(yes("b", 5)), [Effect::Decide(9, vec![voter("a"), voter("b")])]);

    let deliver = |resource, after| Effect::Deliver { voter: voter(resource), timestamp: 9, after };
    let answer = Effect::Answer(Ok(Success::Committed(Protocol::TwoPhase)));
    assert_eq!(
        it.handle(Input::Decided(Ok(None))),
        [deliver("a", None), deliver("b", None), Effect::Release(name("c"), 9), answer]
    );

    let lost = error(SqlState::UNREACHABLE);
    assert_eq!(it.handle(Input::Delivered(voter("a"), Ok(()))), []);
    assert_eq!(it.handle(Input::Delivered(voter("b"), Err(lost.clone()))), [deliver("b", Some(lost))]);
    assert_eq!(it.handle(Input::Delivered(voter("b"), Ok(()))), [Effect::Retire]);
    assert!(it.is_done());
}

#[test]
fn a_lone_writer_commits_only_after_the_readers_have_answered() {
    let mut it = after(&[("a", true), ("b", false)]);
    assert_eq!(it.handle(Input::Commit), [Effect::Prepare(name("b"))]);
    assert_eq!(it.handle(read_only("b", 4)), [Effect::CommitAlone(name("a"), 4..=104)]);
    let effects = it.handle(Input::CommittedAlone(Ok(6)));
    let answer = Effect::Answer(Ok(Success::Committed(Protocol::OnePhase)));
    assert_eq!(effects, [Effect::Note(Some((Protocol::OnePhase, 6))), Effect::Release(name("b"), 6), answer]);
}

#[test]
fn a_reader_that_prepares_after_all_makes_it_two_phase() {
    let mut it = after(&[("a", true), ("b", false)]);
    it.handle(Input::Commit);
    assert_eq!(it.handle(yes("b", 1)), [Effect::Prepare(name("a"))]);
    assert_eq!(it.handle(yes("a", 2)), [Effect::Decide(2, vec![voter("b"), voter("a")])]);
}

#[test]
fn a_lost_vote_is_a_rollback_but_a_lost_one_phase_answer_is_unknown() {
    let mut it = after(&[("a", true), ("b", true)]);
    it.handle(Input::Commit);
    let effects = it.handle(Input::Voted(name("a"), Err(error(SqlState::OUTCOME_UNKNOWN))));
    assert_eq!(refusal(&effects), (SqlState::IO_ERROR, Some(Outcome::RolledBack)));

    let mut it = after(&[("a", true), ("b", false)]);
    it.handle(Input::Commit);
    it.handle(read_only("b", 4));
    let effects = it.handle(Input::CommittedAlone(Err(error(SqlState::OUTCOME_UNKNOWN))));
    assert_eq!(effects[1], Effect::Release(name("b"), 104));
    assert_eq!(refusal(&effects), (SqlState::OUTCOME_UNKNOWN, Some(Outcome::Unknown)));
}

#[test]
fn any_failed_statement_forbids_the_commit() {
    let failures: [fn(&mut Transaction); 3] = [
        |it| drop(it.start_statement(Err(error(SqlState::UNDEFINED_OBJECT)))),
        |it| {
            it.start_statement(Ok(name("b"))).unwrap();
            it.handle(Input::Executed(name("b"), Err(error(SqlState::CHECK_VIOLATION))));
        },
        |it| drop(it.go_back_to("nowhere")),
    ];
    for fail in failures {
        let mut it = after(&[("a", true)]);
        fail(&mut it);
        assert_eq!(it.start_statement(Ok(name("a"))).unwrap_err().sqlstate(), "25P02");
        assert_eq!(refusal(&it.handle(Input::Commit)), (SqlState::ROLLBACK_ONLY, Some(Outcome::RolledBack)));
    }
}

#[test]
fn a_deadlock_rolls_back_every_branch_at_once() {
    let mut it = after(&[("a", true)]);
    it.start_statement(Ok(name("b"))).unwrap();
    let lost = error(SqlState::DEADLOCK);
    let effects = it.handle(Input::Executed(name("b"), Err(lost.clone())));
    assert_eq!(effects, [Effect::Note(None), Effect::RollBack(vec![name("a"), name("b")], lost)]);
    assert_eq!(refusal(&it.handle(Input::Commit)), (SqlState::DEADLOCK, Some(Outcome::RolledBack)));
}

/// Its last statement is running on `c`, and the two other branches have been asked.
fn asked_early() -> Transaction {
    let mut it = after(&[("a", true), ("b", false)]);
    it.start_statement(Ok(name("c"))).unwrap();
    assert_eq!(it.ask_early(&name("c")), ["a", "b"].map(|it| Effect::Prepare(name(it))));
    it
}

#[test]
fn early_votes_count_only_once_the_commit_is_asked_for() {
    let executed =
        |wrote| Input::Executed(name("c"), Ok(Progress { wrote, commits_alone: true, ..Default::default() }));
    let mut it = asked_early();
    for input in [yes("a", 7), read_only("b", 1), yes("c", 5), executed(true)] {
        assert_eq!(it.handle(input), []);
    }
    assert!(matches!(&it.clone().handle(Input::Rollback)[..], [_, Effect::RollBack(all, _)] if all.len() == 3));
    assert_eq!(it.handle(Input::Commit), [Effect::Decide(7, vec![voter("a"), voter("c")])]);

    // The one writer may be prepared by now, so it cannot commit alone.
    let mut it = asked_early();
    it.handle(executed(false));
    assert_eq!(it.handle(Input::Commit), [Effect::Prepare(name("c"))]);
    assert_eq!([it.handle(read_only("b", 1)), it.handle(read_only("c", 1))], [[], []]);
    assert_eq!(it.handle(yes("a", 7)), [Effect::Decide(7, vec![voter("a")])]);
}

#[test]
fn an_early_no_rolls_back_at_once() {
    let mut it = asked_early();
    let effects = it.handle(Input::Voted(name("a"), Err(error(SqlState::OUTCOME_UNKNOWN))));
    assert!(matches!(&effects[..], [_, Effect::RollBack(all, _)] if all.len() == 3));
    assert_eq!(refusal(&it.handle(Input::Commit)), (SqlState::IO_ERROR, Some(Outcome::RolledBack)));
}

#[test]
fn nobody_is_asked_early_if_the_last_statement_may_be_the_only_write() {
    let mut it = after(&[("a", false), ("b", true)]);
    it.start_statement(Ok(name("b"))).unwrap();
    assert_eq!(it.ask_early(&name("b")), []);
}

/// Walks every order of every answer that the world can give, with a timeout at every point.
#[test]
fn no_order_of_events_both_commits_and_rolls_back() {
    fn walk(it: &Transaction, awaited: &[Vec<Input>], history: &[Effect], synced: bool, ends: &mut usize) {
        let seen = |test: fn(&Effect) -> bool| history.iter().any(test);
        let rolled_back = seen(|it| matches!(it, Effect::RollBack(..)));
        assert!(!(rolled_back && seen(|it| matches!(it, Effect::Decide(..)))), "{history:?}");
        assert!(synced || !seen(|it| matches!(it, Effect::Deliver { .. } | Effect::Answer(Ok(_)))), "{history:?}");
        if awaited.is_empty() {
            assert_eq!(history.iter().filter(|it| matches!(it, Effect::Answer(_))).count(), 1, "{history:?}");
            assert_eq!(seen(|it| *it == Effect::Retire), synced, "{history:?}");
            *ends += 1;
        }
        for (index, answers) in awaited.iter().enumerate() {
            for input in answers {
                let (mut it, mut awaited) = (it.clone(), awaited.to_vec());
                awaited.remove(index);
                let effects = it.handle(input.clone());
                awaited.extend(effects.iter().filter_map(possible_answers));
                let synced = synced || matches!(input, Input::Decided(Ok(None)));
                walk(&it, &awaited, &[history, &effects].concat(), synced, ends);
            }
        }
    }

    fn possible_answers(effect: &Effect) -> Option<Vec<Input>> {
        let lost = || error(SqlState::UNREACHABLE);
        match effect {
            Effect::Prepare(resource) => Some(vec![yes(resource, 1), Input::Voted(resource.clone(), Err(lost()))]),
            Effect::Decide(..) => Some(vec![Input::Decided(Ok(None)), Input::Decided(Err(lost()))]),
            Effect::Deliver { voter, after, .. } => {
                let failure = after.is_none().then(|| Input::Delivered(voter.clone(), Err(lost())));
                Some(failure.into_iter().chain([Input::Delivered(voter.clone(), Ok(()))]).collect())
            }
            _ => None,
        }
    }

    let mut ends = 0;
    let events = [vec![Input::Commit], vec![Input::Abort(error(SqlState::CANCELLED))]];
    walk(&after(&[("a", true), ("b", true), ("c", true)]), &events, &[], false, &mut ends);
    assert!(ends > 1_000, "only {ends} histories were walked");
}

#[test]
fn recovery_touches_only_orphans_and_presumes_abort() {
    assert_eq!(resolve(Finding::Foreign), Resolution::Leave);
    assert_eq!(resolve(Finding::Owned), Resolution::Leave);
    assert_eq!(resolve(Finding::BeforeRestore), Resolution::Leave);
    assert_eq!(resolve(Finding::Orphan(Some(3))), Resolution::Commit(3));
    assert_eq!(resolve(Finding::Orphan(None)), Resolution::RollBack);
}

#[test]
fn a_cycle_blames_its_youngest_and_no_bystander() {
    let party = |age| Party { began_at: age, who: Who::Local(name("a"), age) };
    let edge =
        |(waiter, blocker)| Edge { resource: name("a"), wait: waiter, waiter: party(waiter), blocker: party(blocker) };
    // 9 and 8 only wait for a cycle, and one victim breaks both cycles through 5.
    let edges = [(9, 1), (1, 2), (2, 3), (3, 1), (3, 7), (8, 5), (4, 5), (5, 4), (5, 0), (0, 5)].map(edge);
    let mut victims: Vec<_> = cycles(&edges).iter().map(|cycle| cycle[0].wait).collect();
    victims.sort_unstable();
    assert_eq!(victims, [3, 5]);
}

/// Decided, over a node and two databases whose readers do not wait for prepared rows.
fn decided_over(phases: [(&str, PhaseTwo); 3]) -> (Transaction, Vec<Effect>) {
    let mut it = Transaction::begin(false);
    for (resource, phase_two) in phases {
        it.start_statement(Ok(name(resource))).unwrap();
        it.handle(Input::Executed(name(resource), Ok(Progress { wrote: true, commits_alone: true, phase_two })));
    }
    it.handle(Input::Commit);
    phases.iter().for_each(|(resource, _)| drop(it.handle(yes(resource, 7))));
    let effects = it.handle(Input::Decided(Ok(None)));
    (it, effects)
}

#[test]
fn the_client_waits_for_the_branches_whose_readers_do_not() {
    let phases = [("a", PhaseTwo::Unnoticed), ("b", PhaseTwo::Awaited), ("c", PhaseTwo::Awaited)];
    let (mut it, effects) = decided_over(phases);
    assert_eq!(effects.last(), Some(&Effect::Wait));
    assert_eq!(it.handle(Input::Delivered(voter("b"), Ok(()))), []);

    let mut impatient = it.clone();
    let pending = Effect::Answer(Ok(Success::Pending(vec![name("c")])));
    assert_eq!(impatient.handle(Input::Waited), [Effect::Overdue(voter("c"), 7), pending]);
    assert_eq!(impatient.handle(Input::Delivered(voter("c"), Ok(()))), []);

    let committed = Effect::Answer(Ok(Success::Committed(Protocol::TwoPhase)));
    assert_eq!(it.handle(Input::Delivered(voter("c"), Ok(()))), [committed]);
    assert_eq!(it.handle(Input::Waited), []);
    assert_eq!(it.handle(Input::Delivered(voter("a"), Ok(()))), [Effect::Retire]);
}

#[test]
fn the_client_does_not_wait_for_a_branch_that_waits_for_the_client() {
    let phases = [("a", PhaseTwo::Unnoticed), ("b", PhaseTwo::LeftToClient), ("c", PhaseTwo::Unnoticed)];
    let pending = Effect::Answer(Ok(Success::Pending(vec![name("b")])));
    assert_eq!(decided_over(phases).1[3..], [Effect::Overdue(voter("b"), 7), pending]);
}
