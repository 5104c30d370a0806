//! Checksums, framing, serialisation and ciphers from published crates.

#![no_std]

use core::hash::Hasher;

use chacha20::cipher::{KeyIvInit, StreamCipher};
use serde::{Deserialize, Serialize};
use wcett_runtime::{Input, deadline};

static CRC_32: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);
static CRC_16: crc::Crc<u16, crc::NoTable> =
    crc::Crc::<u16, crc::NoTable>::new(&crc::CRC_16_MODBUS);

#[deadline(cycles = 2_000, max_len(data = 64))]
pub fn crc_32(data: &[u8]) -> u32 {
    CRC_32.checksum(data)
}

#[deadline(cycles = 3_000, max_len(data = 16))]
pub fn crc_16_without_table(data: &[u8]) -> u16 {
    CRC_16.checksum(data)
}

#[deadline(cycles = 1_500, max_len(message = 16))]
pub fn cobs_encode(message: &[u8], frame: &mut [u8; 18]) -> usize {
    cobs::encode(message, frame)
}

#[deadline(cycles = 2_000, max_len(frame = 12))]
pub fn cobs_decode(frame: &[u8], message: &mut [u8; 12]) -> bool {
    cobs::decode(frame, message).is_ok()
}

#[derive(Serialize, Deserialize, Input)]
pub struct Telemetry {
    pub sequence: u32,
    pub temperature: i16,
    pub fault: Option<u8>,
}

#[deadline(cycles = 1_000)]
pub fn postcard_encode(telemetry: &Telemetry, buffer: &mut [u8; 12]) -> usize {
    postcard::to_slice(telemetry, buffer).map_or(0, |used| used.len())
}

#[deadline(cycles = 600, max_len(bytes = 12))]
pub fn postcard_decode(bytes: &[u8]) -> Option<Telemetry> {
    postcard::from_bytes(bytes).ok()
}

#[deadline(cycles = 12_000)]
pub fn chacha20_block(key: &[u8; 32], nonce: &[u8; 12], block: &mut [u8; 64]) {
    chacha20::ChaCha20::new(key.into(), nonce.into()).apply_keystream(block);
}

#[deadline(cycles = 3_000, max_len(data = 16))]
pub fn siphash(key: (u64, u64), data: &[u8]) -> u64 {
    let mut hasher = siphasher::sip::SipHasher24::new_with_keys(key.0, key.1);
    hasher.write(data);
    hasher.finish()
}

#[deadline(cycles = 1_000, max_len(text = 16))]
pub fn hex_decode(text: &str, bytes: &mut [u8; 8]) -> bool {
    hex::decode_to_slice(text, bytes).is_ok()
}

#[deadline(cycles = 400)]
pub fn itoa_length(value: i32) -> usize {
    core::hint::black_box(itoa::Buffer::new().format(value)).len()
}
