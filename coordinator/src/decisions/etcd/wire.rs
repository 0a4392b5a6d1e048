//! The fields of etcd's v3 API that we use. Declaring them here spares a build the need for `protoc`.

use prost::{Message, Oneof};

use super::store::{Condition, Operation, Pair, Reply, Span, Txn};

#[derive(Clone, Message)]
pub struct TxnRequest {
    #[prost(message, repeated, tag = "1")]
    compare: Vec<Compare>,
    #[prost(message, repeated, tag = "2")]
    success: Vec<RequestOp>,
    #[prost(message, repeated, tag = "3")]
    failure: Vec<RequestOp>,
}

#[derive(Clone, Message)]
struct Compare {
    /// 0 is equal, and 1 greater.
    #[prost(int32, tag = "1")]
    result: i32,
    /// 2 is the revision, and 3 the value.
    #[prost(int32, tag = "2")]
    target: i32,
    #[prost(string, tag = "3")]
    key: String,
    #[prost(int64, optional, tag = "6")]
    mod_revision: Option<i64>,
    #[prost(bytes, optional, tag = "7")]
    value: Option<Vec<u8>>,
}

#[derive(Clone, Message)]
struct RequestOp {
    #[prost(oneof = "Request", tags = "1, 2, 3")]
    request: Option<Request>,
}

#[derive(Clone, Oneof)]
enum Request {
    #[prost(message, tag = "1")]
    Range(Range),
    #[prost(message, tag = "2")]
    Put(Put),
    /// Its first two fields are the same.
    #[prost(message, tag = "3")]
    DeleteRange(Range),
}

#[derive(Clone, Message)]
struct Range {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(string, tag = "2")]
    range_end: String,
    #[prost(int64, tag = "3")]
    limit: i64,
    #[prost(bool, tag = "8")]
    keys_only: bool,
}

#[derive(Clone, Message)]
struct Put {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(bytes, tag = "2")]
    value: Vec<u8>,
    #[prost(int64, tag = "3")]
    lease: i64,
}

#[derive(Message)]
pub struct TxnResponse {
    #[prost(message, required, tag = "1")]
    header: Header,
    #[prost(bool, tag = "2")]
    succeeded: bool,
    #[prost(message, repeated, tag = "3")]
    responses: Vec<ResponseOp>,
}

#[derive(Message)]
struct Header {
    #[prost(int64, tag = "3")]
    revision: i64,
}

#[derive(Message)]
struct ResponseOp {
    #[prost(message, optional, tag = "1")]
    range: Option<RangeResponse>,
}

#[derive(Message)]
struct RangeResponse {
    #[prost(message, repeated, tag = "2")]
    kvs: Vec<KeyValue>,
}

#[derive(Message)]
struct KeyValue {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(int64, tag = "3")]
    mod_revision: i64,
    #[prost(bytes, tag = "5")]
    value: Vec<u8>,
}

/// The request to grant a lease for so many seconds, to renew or revoke a lease, and to compact up to a revision.
#[derive(Clone, Message)]
pub struct Number {
    #[prost(int64, tag = "1")]
    pub number: i64,
}

/// The answer to a grant or a renewal.
#[derive(Message)]
pub struct Lease {
    #[prost(int64, tag = "2")]
    pub id: i64,
    #[prost(int64, tag = "3")]
    pub ttl: i64,
}

#[derive(Clone, Message)]
pub struct AuthenticateRequest {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(string, tag = "2")]
    pub password: String,
}

#[derive(Message)]
pub struct AuthenticateResponse {
    #[prost(string, tag = "2")]
    pub token: String,
}

#[derive(Message)]
pub struct StatusResponse {
    #[prost(int64, tag = "9")]
    pub db_size_in_use: i64,
}

impl From<Txn> for TxnRequest {
    fn from(Txn { when, then, otherwise }: Txn) -> Self {
        let compare = |condition| match condition {
            Condition::Value(key, value) => Compare { target: 3, key, value: Some(value), ..Default::default() },
            Condition::Revision(key, at) => Compare { target: 2, key, mod_revision: Some(at), ..Default::default() },
            Condition::Exists(key) => Compare { result: 1, target: 2, key, mod_revision: Some(0), value: None },
        };
        let range = |Span { start, end }, limit, keys_only| Range { key: start, range_end: end, limit, keys_only };
        let request = |operation| match operation {
            Operation::Get { span, limit, keys_only } => Request::Range(range(span, limit as i64, keys_only)),
            Operation::Put { key, value, lease } => Request::Put(Put { key, value, lease }),
            Operation::Delete(span) => Request::DeleteRange(range(span, 0, false)),
        };
        let [success, failure] =
            [then, otherwise].map(|list| list.into_iter().map(|it| RequestOp { request: Some(request(it)) }).collect());
        Self { compare: when.into_iter().map(compare).collect(), success, failure }
    }
}

impl From<TxnResponse> for Reply {
    fn from(TxnResponse { header, succeeded, responses }: TxnResponse) -> Self {
        let pair = |KeyValue { key, mod_revision, value }| Pair { key, value, revision: mod_revision };
        let found = responses.into_iter().filter_map(|it| Some(it.range?.kvs.into_iter().map(pair).collect()));
        Self { succeeded, revision: header.revision, found: found.collect() }
    }
}
