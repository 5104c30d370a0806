//! Published decoders.

use base64::Engine;
use wcett_runtime::deadline;

use crate::AMPLE;

#[deadline(cycles = AMPLE, max_len(text = 32))]
pub fn base64_decode(text: &[u8], out: &mut [u8; 24]) -> Option<usize> {
    base64::engine::general_purpose::STANDARD
        .decode_slice(text, out)
        .ok()
}

#[deadline(cycles = AMPLE, max_len(text = 32))]
pub fn base32_decode(text: &[u8], out: &mut [u8; 20]) -> Option<usize> {
    let length = data_encoding::BASE32.decode_len(text.len()).ok()?;
    data_encoding::BASE32
        .decode_mut(text, out.get_mut(..length)?)
        .ok()
}

#[deadline(cycles = AMPLE, max_len(text = 32))]
pub fn base16_decode(text: &[u8], out: &mut [u8; 16]) -> bool {
    base16ct::mixed::decode(text, out).is_ok()
}

#[deadline(cycles = AMPLE, max_len(text = 16))]
pub fn base58_decode(text: &[u8], out: &mut [u8; 16]) -> Option<usize> {
    bs58::decode(text).onto(out).ok()
}

#[deadline(cycles = AMPLE)]
pub fn hex_decode(text: &[u8; 32], out: &mut [u8; 16]) -> bool {
    hex::decode_to_slice(text, out).is_ok()
}

#[deadline(cycles = AMPLE, max_len(frame = 64))]
pub fn cobs_decode(frame: &[u8], out: &mut [u8; 64]) -> bool {
    cobs::decode(frame, out).is_ok()
}

#[deadline(cycles = AMPLE, max_len(frame = 32))]
pub fn corncobs_in_place(frame: &mut [u8]) -> Option<usize> {
    corncobs::decode_in_place(frame).ok()
}

#[deadline(cycles = AMPLE, max_len(block = 16))]
pub fn lz4_block(block: &[u8], out: &mut [u8; 64]) -> Option<usize> {
    lz4_flex::block::decompress_into(block, out).ok()
}

#[deadline(cycles = AMPLE, max_len(text = 32))]
pub fn percent_decode(text: &[u8]) -> u32 {
    percent_encoding::percent_decode(text).map(u32::from).sum()
}

#[deadline(cycles = AMPLE, max_len(bytes = 16))]
pub fn leb128_decode(bytes: &[u8]) -> Option<i64> {
    leb128fmt::decode_sint_slice::<i64, 64>(bytes, &mut 0).ok()
}

#[deadline(cycles = AMPLE, max_len(bytes = 32))]
pub fn varints(mut bytes: &[u8]) -> u32 {
    let mut sum = 0;
    while let Ok((value, rest)) = unsigned_varint::decode::u32(bytes) {
        sum ^= value;
        bytes = rest;
    }
    sum
}
