//! Rows and keys as bytes. One encoding serves both: the bytes of two keys compare as their values do.
//!
//! Each value is a tag, then for an integer eight big-endian bytes with the sign flipped, and for text its bytes
//! with each 0x00 written as 0x00 0xFF, and 0x00 0x00 at the end.

use bytes::Bytes;
use unanim_proto::Value;

const FALSE: u8 = 0x01;
const TRUE: u8 = 0x02;
const INTEGER: u8 = 0x10;
const TEXT: u8 = 0x20;
/// Last, as in an ascending sort.
const NULL: u8 = 0xF0;

const SIGN: u64 = 1 << 63;

pub fn encode<'a>(values: impl IntoIterator<Item = &'a Value>) -> Bytes {
    let mut out = Vec::new();
    for value in values {
        match value {
            Value::Null => out.push(NULL),
            Value::Boolean(boolean) => out.push(if *boolean { TRUE } else { FALSE }),
            Value::Integer(integer) => {
                out.push(INTEGER);
                out.extend((integer.cast_unsigned() ^ SIGN).to_be_bytes());
            }
            Value::Text(text) => {
                out.push(TEXT);
                for piece in text.split('\0') {
                    out.extend(piece.as_bytes());
                    out.extend([0x00, 0xFF]);
                }
                out.pop();
                out.push(0x00);
            }
            other => unreachable!("no column type accepts {other:?}"),
        }
    }
    // Rows stay in memory for long, so they give up their spare capacity.
    out.into_boxed_slice().into()
}

/// Above every key that starts with the values in `prefix`, and below every greater one.
pub fn after(prefix: &[u8]) -> Bytes {
    [prefix, &[0xFF]].concat().into()
}

/// `None` if the bytes are not values.
pub fn decode(mut bytes: &[u8]) -> Option<Vec<Value>> {
    let mut values = Vec::new();
    while let Some(&tag) = bytes.split_off_first() {
        values.push(match tag {
            NULL => Value::Null,
            FALSE | TRUE => Value::Boolean(tag == TRUE),
            INTEGER => {
                Value::Integer((u64::from_be_bytes(bytes.split_off(..8)?.try_into().ok()?) ^ SIGN).cast_signed())
            }
            TEXT => Value::Text(decode_text(&mut bytes)?),
            _ => return None,
        });
    }
    Some(values)
}

fn decode_text(bytes: &mut &[u8]) -> Option<String> {
    let mut text = String::new();
    loop {
        let piece = std::ffi::CStr::from_bytes_until_nul(bytes).ok()?;
        text.push_str(piece.to_str().ok()?);
        *bytes = &bytes[piece.count_bytes() + 1..];
        match bytes.split_off_first()? {
            0x00 => return Some(text),
            0xFF => text.push('\0'),
            _ => return None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ascending() -> Vec<Vec<Value>> {
        let integers = [i64::MIN, -256, -1, 0, 1, 255, 256, i64::MAX].map(Value::Integer).to_vec();
        let texts = ["", "\0", "\0\0", "\0a", "a", "a\0", "a\0b", "a\u{1}", "ab", "é", "€"].map(Value::from).to_vec();
        vec![integers, texts, vec![false.into(), true.into(), Value::Null]]
    }

    #[test]
    fn keys_sort_as_their_values_do_whatever_follows() {
        let (low, high) = (Value::Boolean(false), Value::Null);
        for pair in ascending().iter().flat_map(|values| values.windows(2)) {
            assert!(encode([&pair[0], &high]) < encode([&pair[1], &low]), "{pair:?}");
            assert!(encode([&pair[0], &high]) < after(&encode([&pair[0]])), "{pair:?}");
            assert!(after(&encode([&pair[0]])) <= encode([&pair[1]]), "{pair:?}");
        }
    }

    #[test]
    fn a_row_comes_back_and_a_cut_one_never_does() {
        let row = ascending().concat();
        let bytes = encode(&row);
        assert_eq!(decode(&bytes), Some(row.clone()));
        for length in 0..bytes.len() {
            assert!(decode(&bytes[..length]).is_none_or(|values| values.len() < row.len() && row.starts_with(&values)));
        }
    }
}
