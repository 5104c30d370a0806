//! Published checksums, containers and arithmetic.

use sha2::Digest;
use unicode_width::UnicodeWidthStr;
use wcett_runtime::deadline;

use crate::AMPLE;

#[deadline(cycles = AMPLE, max_len(bytes = 64))]
pub fn crc_32(bytes: &[u8]) -> u32 {
    const CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);
    CRC.checksum(bytes)
}

#[deadline(cycles = AMPLE, max_len(bytes = 64))]
pub fn adler_32(bytes: &[u8]) -> u32 {
    adler2::adler32_slice(bytes)
}

#[deadline(cycles = AMPLE, max_len(bytes = 64))]
pub fn sha_256(bytes: &[u8]) -> [u8; 32] {
    sha2::Sha256::digest(bytes).into()
}

#[deadline(cycles = AMPLE, max_len(bytes = 64))]
pub fn memchr_either(bytes: &[u8]) -> Option<usize> {
    memchr::memchr2(b'\r', b'\n', bytes)
}

#[deadline(cycles = AMPLE, max_len(text = 16))]
pub fn display_width(text: &str) -> usize {
    text.width()
}

#[deadline(cycles = AMPLE)]
pub fn heap_of_readings(readings: &[u16; 8]) -> Option<u16> {
    let mut heap = heapless::BinaryHeap::<u16, heapless::binary_heap::Min, 8>::new();
    readings.iter().for_each(|&reading| _ = heap.push(reading));
    heap.pop();
    heap.pop()
}

#[deadline(cycles = AMPLE, max_len(bytes = 24))]
pub fn arrayvec_filter(bytes: &[u8]) -> usize {
    let mut kept: arrayvec::ArrayVec<u8, 24> = bytes.iter().copied().collect();
    kept.retain(|byte| byte.is_ascii_graphic());
    kept.len()
}

#[deadline(cycles = AMPLE)]
pub fn binary_gcd(a: u32, b: u32) -> u32 {
    num_integer::gcd(a, b)
}

#[deadline(cycles = AMPLE)]
pub fn calendar_date(seconds: u32) -> Option<(i32, u8)> {
    let time = time::OffsetDateTime::from_unix_timestamp(seconds.into()).ok()?;
    Some((time.year(), time.day()))
}

#[deadline(cycles = AMPLE)]
pub fn fixed_quotient(a: i32, b: i32) -> Option<i32> {
    use fixed::types::I16F16;
    Some(
        I16F16::from_bits(a)
            .checked_div(I16F16::from_bits(b))?
            .to_bits(),
    )
}
