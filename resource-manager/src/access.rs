//! Which calls and statements need the operator's token. A coordinator has that.

use unanim_proto::v1::node_call_request::Request;
use unanim_proto::{Xid, v1};
use unanim_rpc::Caller;
use unanim_sql::{Control, Scope};

use crate::Result;

pub fn admit_call(caller: Caller, request: &Request) -> Result<()> {
    let shown = |xid: &Option<v1::Xid>| Xid::from_message(xid.clone());
    let xid = match request {
        Request::XaForce(it) => {
            let way = if it.commit { "commit" } else { "roll back" };
            return caller.act(format_args!("force branch {} to {way}", shown(&it.xid)?));
        }
        Request::XaForget(it) => return caller.act(format_args!("forget branch {}", shown(&it.xid)?)),
        Request::Backup(_) => return caller.act("take a backup"),
        Request::BreakWait(_) => return caller.must_be_operator("break a wait"),
        Request::XaRecover(v1::XaRecoverRequest { stamping: Some(_), .. }) => {
            return caller.must_be_operator("act as a coordinator");
        }
        // It could pass for a commit of a coordinator's transaction.
        Request::XaCommit(it) if !it.receipt.is_empty() => return caller.must_be_operator("leave a receipt"),
        Request::XaRecover(_) | Request::Waits(_) | Request::Autocommit(_) | Request::Session(_) => return Ok(()),
        Request::XaStart(v1::XaStartRequest { xid, .. })
        | Request::XaExecute(v1::XaExecuteRequest { xid, .. })
        | Request::XaRollbackTo(v1::XaRollbackToRequest { xid, .. })
        | Request::XaEnd(v1::XaEndRequest { xid, .. })
        | Request::XaPrepare(v1::XaPrepareRequest { xid, .. })
        | Request::XaCommit(v1::XaCommitRequest { xid, .. })
        | Request::XaRollback(v1::XaRollbackRequest { xid, .. })
        | Request::XaOutcome(v1::XaOutcomeRequest { xid, .. }) => xid,
    };
    let is_coordinators = xid.as_ref().is_some_and(|xid| xid.format_id == Xid::COORDINATOR_FORMAT);
    if is_coordinators { caller.must_be_operator("act on a coordinator's branch") } else { Ok(()) }
}

pub fn admit_statement(caller: Caller, control: &Control) -> Result<()> {
    match control {
        Control::SetTransaction(Some(Scope::Global), modes) => caller.act(format_args!("set globally {modes:?}")),
        Control::Set(settings) => settings.iter().filter(|it| it.scope == Scope::Global).try_for_each(|it| {
            caller.act(format_args!("set the global {} to {}", it.name, it.value.as_deref().unwrap_or("DEFAULT")))
        }),
        Control::LockInstance => caller.act("lock the instance for a backup"),
        Control::FlushTablesWithReadLock => caller.act("lock the instance against writes"),
        _ => Ok(()),
    }
}
