//! What the stream needs to know about each of the two gRPC services.

use futures_util::Stream;
use futures_util::future::BoxFuture;
use prost::Message;
use tonic::transport::Channel;
use tonic::{Status, Streaming};
use unanim_proto::{Error, v1};

use crate::MESSAGE_BYTES_MAX;

/// What a caller's frame says.
pub enum Inbound<Request> {
    /// A call, and how many parts of its result may be sent ahead. Zero is any number.
    Call(Request, u32),
    /// So many more parts may be sent.
    Credit(u32),
    Cancel,
    /// A call that this release does not know.
    Unknown,
}

/// What a server's frame says.
pub enum Outbound<Response> {
    /// Rows sent ahead of the rest of an answer.
    Part(v1::StatementResult),
    Answer(Result<Response, Error>),
}

/// The frames of one service's stream.
pub trait Api: Send + Sync + 'static {
    type Request: Send + 'static;
    type Response: Send + 'static;
    type RequestFrame: Message + 'static;
    type ResponseFrame: Message + 'static;

    fn request_frame(id: u64, says: Inbound<Self::Request>) -> Self::RequestFrame;
    fn read_request(frame: Self::RequestFrame) -> (u64, Inbound<Self::Request>);
    fn response_frame(id: u64, part: Outbound<Self::Response>) -> Self::ResponseFrame;
    fn read_response(frame: Self::ResponseFrame) -> (u64, Outbound<Self::Response>);

    fn check_limits(request: &Self::Request) -> Result<(), Error>;

    /// The statement result within a response.
    fn result(response: &mut Self::Response) -> Option<&mut v1::StatementResult>;

    fn open_stream(
        channel: Channel,
        frames: tonic::Request<impl Stream<Item = Self::RequestFrame> + Send + 'static>,
    ) -> BoxFuture<'static, Result<Streaming<Self::ResponseFrame>, Status>>;
}

/// Ties a request to its response, so that callers need not match on the stream's enums.
pub trait Call: Send + 'static {
    type Api: Api;
    type Response;

    fn into_request(self) -> <Self::Api as Api>::Request;
    fn from_response(response: <Self::Api as Api>::Response) -> Option<Self::Response>;
}

macro_rules! api {
    (
        $api:ident: $client:ty, $stream:ident($request_frame:ident, $request:ty) -> ($response_frame:ident, $response:ty);
        calls: $($call:ident($call_request:ident) -> $call_response:ident),*;
        with results: $($with_result:ident),*;
        in batches: $($batch:ident)?
    ) => {
        pub struct $api;

        impl Api for $api {
            type Request = $request;
            type Response = $response;
            type RequestFrame = v1::$request_frame;
            type ResponseFrame = v1::$response_frame;

            fn request_frame(id: u64, says: Inbound<Self::Request>) -> Self::RequestFrame {
                let mut frame = v1::$request_frame { id, ..Default::default() };
                match says {
                    Inbound::Call(request, credit) => (frame.request, frame.credit) = (Some(request), credit),
                    Inbound::Credit(credit) => frame.credit = credit,
                    Inbound::Cancel => frame.cancel = true,
                    Inbound::Unknown => {}
                }
                frame
            }

            fn read_request(frame: Self::RequestFrame) -> (u64, Inbound<Self::Request>) {
                match frame.request {
                    _ if frame.cancel => (frame.id, Inbound::Cancel),
                    Some(request) => (frame.id, Inbound::Call(request, frame.credit)),
                    None if frame.credit > 0 => (frame.id, Inbound::Credit(frame.credit)),
                    None => (frame.id, Inbound::Unknown),
                }
            }

            fn response_frame(id: u64, part: Outbound<Self::Response>) -> Self::ResponseFrame {
                let mut frame = v1::$response_frame { id, ..Default::default() };
                match part {
                    Outbound::Part(part) => frame.part = Some(Box::new(part)),
                    Outbound::Answer(Ok(response)) => frame.response = Some(response),
                    Outbound::Answer(Err(error)) => frame.error = Some(Box::new(error.into())),
                }
                frame
            }

            fn read_response(frame: Self::ResponseFrame) -> (u64, Outbound<Self::Response>) {
                match (frame.error, frame.response) {
                    (Some(error), _) => (frame.id, Outbound::Answer(Err((*error).into()))),
                    (None, Some(response)) => (frame.id, Outbound::Answer(Ok(response))),
                    (None, None) => (frame.id, Outbound::Part(*frame.part.unwrap_or_default())),
                }
            }

            fn check_limits(request: &Self::Request) -> Result<(), Error> {
                type Request = $request;
                match request {
                    $(Request::$with_result(call) => call.statement.iter().try_for_each(v1::Statement::check_limits),)*
                    $(Request::$batch(batch) => batch.check_limits(),)?
                    _ => Ok(()),
                }
            }

            fn result(response: &mut Self::Response) -> Option<&mut v1::StatementResult> {
                type Response = $response;
                match response {
                    $(Response::$with_result(response) => response.result.as_mut(),)*
                    _ => None,
                }
            }

            fn open_stream(
                channel: Channel,
                frames: tonic::Request<impl Stream<Item = Self::RequestFrame> + Send + 'static>,
            ) -> BoxFuture<'static, Result<Streaming<Self::ResponseFrame>, Status>> {
                let mut client = <$client>::new(channel).max_decoding_message_size(MESSAGE_BYTES_MAX);
                Box::pin(async move { Ok(client.$stream(frames).await?.into_inner()) })
            }
        }

        $(impl Call for v1::$call_request {
            type Api = $api;
            type Response = v1::$call_response;

            fn into_request(self) -> $request {
                <$request>::$call(self)
            }

            fn from_response(response: $response) -> Option<Self::Response> {
                type Response = $response;
                if let Response::$call(response) = response { Some(response) } else { None }
            }
        })*
    };
}

api! {
    CoordinatorApi: v1::coordinator_service_client::CoordinatorServiceClient<Channel>,
        call(CallRequest, v1::call_request::Request) -> (CallResponse, v1::call_response::Response);
    calls:
        Begin(BeginRequest) -> BeginResponse,
        Execute(ExecuteRequest) -> ExecuteResponse,
        Commit(CommitRequest) -> CommitResponse,
        Rollback(RollbackRequest) -> RollbackResponse,
        Savepoint(SavepointRequest) -> SavepointResponse,
        Enlist(EnlistRequest) -> EnlistResponse,
        Batch(BatchRequest) -> BatchResponse,
        Reserve(ReserveRequest) -> ReserveResponse,
        Outcome(OutcomeRequest) -> OutcomeResponse,
        List(ListRequest) -> ListResponse,
        Abort(AbortRequest) -> AbortResponse,
        Forget(ForgetRequest) -> ForgetResponse,
        Resolve(ResolveRequest) -> ResolveResponse,
        Abandon(AbandonRequest) -> AbandonResponse,
        Accept(AcceptRequest) -> AcceptResponse,
        Backup(BackupRequest) -> BackupResponse,
        BranchWaits(BranchWaitsRequest) -> BranchWaitsResponse,
        Status(StatusRequest) -> StatusResponse;
    with results: Execute;
    in batches: Batch
}

api! {
    NodeApi: v1::node_service_client::NodeServiceClient<Channel>,
        node_call(NodeCallRequest, v1::node_call_request::Request) -> (NodeCallResponse, v1::node_call_response::Response);
    calls:
        XaStart(XaStartRequest) -> XaStartResponse,
        XaExecute(XaExecuteRequest) -> XaExecuteResponse,
        XaEnd(XaEndRequest) -> XaEndResponse,
        XaPrepare(XaPrepareRequest) -> XaPrepareResponse,
        XaCommit(XaCommitRequest) -> XaCommitResponse,
        XaRollback(XaRollbackRequest) -> XaRollbackResponse,
        XaRecover(XaRecoverRequest) -> XaRecoverResponse,
        XaForget(XaForgetRequest) -> XaForgetResponse,
        XaRollbackTo(XaRollbackToRequest) -> XaRollbackToResponse,
        XaForce(XaForceRequest) -> XaForceResponse,
        XaOutcome(XaOutcomeRequest) -> XaOutcomeResponse,
        Waits(WaitsRequest) -> WaitsResponse,
        BreakWait(BreakWaitRequest) -> BreakWaitResponse,
        Autocommit(AutocommitRequest) -> AutocommitResponse,
        Backup(NodeBackupRequest) -> BackupResponse,
        Session(SessionRequest) -> SessionResponse;
    with results: XaExecute, Autocommit, Session;
    in batches:
}
