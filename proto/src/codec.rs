//! Protocol Buffers for tonic, with a limit on the fields of a request.
//!
//! A field of two bytes can take a hundred once it is decoded, so a limit on bytes alone does not bound memory.

use std::marker::PhantomData;

use bytes::{Buf, Bytes};
use prost::{Message, Name};
use tonic::Status;
use tonic::codec::{BufferSettings, DecodeBuf};
use tonic_prost::ProstEncoder;

use crate::limits::{BATCH_PARAMETERS_MAX, BATCH_STATEMENTS_MAX, exceeded};

/// More than the largest batch takes. Reading a key, a length or a value is one step each.
const STEPS_MAX: usize = 16 * BATCH_STATEMENTS_MAX + 14 * BATCH_PARAMETERS_MAX;

/// No key and no length can be read from these.
const UNREADABLE: [u8; 16] = [0xFF; 16];

pub struct Codec<Out, In>(PhantomData<(Out, In)>);

impl<Out, In> Default for Codec<Out, In> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<Out: Message + 'static, In: Name + Default + 'static> tonic::codec::Codec for Codec<Out, In> {
    type Encode = Out;
    type Decode = In;
    type Encoder = ProstEncoder<Out>;
    type Decoder = Decoder<In>;

    fn encoder(&mut self) -> Self::Encoder {
        ProstEncoder::new(BufferSettings::default())
    }

    fn decoder(&mut self) -> Self::Decoder {
        Decoder(PhantomData)
    }
}

pub struct Decoder<In>(PhantomData<In>);

impl<In: Name + Default> tonic::codec::Decoder for Decoder<In> {
    type Item = In;
    type Error = Status;

    fn decode(&mut self, bytes: &mut DecodeBuf<'_>) -> Result<Option<In>, Status> {
        let mut metered = Metered { bytes, steps: if In::NAME.ends_with("Request") { STEPS_MAX } else { usize::MAX } };
        let decoded = In::decode(&mut metered);
        if metered.steps == 0 {
            return Err(exceeded("the request has too many statements or parameters").into());
        }
        decoded.map(Some).map_err(|error| Status::internal(error.to_string()))
    }
}

/// Once its steps are used up it reads as nonsense, which is the only way to make the decoder stop.
struct Metered<B> {
    bytes: B,
    steps: usize,
}

impl<B: Buf> Buf for Metered<B> {
    fn remaining(&self) -> usize {
        self.bytes.remaining()
    }

    fn chunk(&self) -> &[u8] {
        if self.steps > 0 { self.bytes.chunk() } else { &UNREADABLE[..self.remaining().min(UNREADABLE.len())] }
    }

    fn advance(&mut self, count: usize) {
        self.steps = self.steps.saturating_sub(1);
        self.bytes.advance(count);
    }

    fn copy_to_bytes(&mut self, count: usize) -> Bytes {
        self.bytes.copy_to_bytes(count)
    }
}
