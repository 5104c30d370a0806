//! Text in `core`: validating, splitting, parsing and printing.

use core::fmt::Write;
use core::net::Ipv4Addr;
use heapless::String;
use wcett_runtime::deadline;

use crate::AMPLE;

#[deadline(cycles = AMPLE, max_len(bytes = 32))]
pub fn from_utf8(bytes: &[u8]) -> bool {
    core::str::from_utf8(bytes).is_ok()
}

#[deadline(cycles = AMPLE, max_len(bytes = 24))]
pub fn utf8_chunks(bytes: &[u8]) -> usize {
    bytes.utf8_chunks().count()
}

#[deadline(cycles = AMPLE, max_len(text = 32))]
pub fn sum_of_chars(text: &str) -> u32 {
    text.chars().map(u32::from).fold(0, u32::wrapping_add)
}

#[deadline(cycles = AMPLE, max_len(text = 32))]
pub fn trim(text: &str) -> usize {
    text.trim().len()
}

#[deadline(cycles = AMPLE, max_len(text = 32))]
pub fn split_at_commas(text: &str) -> usize {
    text.split(',').map(str::len).max().unwrap_or(0)
}

#[deadline(cycles = AMPLE, max_len(text = 32))]
pub fn split_whitespace(text: &str) -> usize {
    text.split_whitespace().count()
}

#[deadline(cycles = AMPLE, max_len(text = 24))]
pub fn lines(text: &str) -> usize {
    text.lines().count()
}

#[deadline(cycles = AMPLE, max_len(text = 24))]
pub fn key_and_value(text: &str) -> Option<(usize, u16)> {
    let (key, value) = text.split_once('=')?;
    Some((key.len(), value.parse().ok()?))
}

#[deadline(cycles = AMPLE, max_len(text = 32))]
pub fn find_a_word(text: &str) -> Option<usize> {
    text.find("OK")
}

#[deadline(cycles = AMPLE, max_len(text = 16))]
pub fn parse_i32(text: &str) -> Option<i32> {
    text.parse().ok()
}

#[deadline(cycles = AMPLE, max_len(text = 24))]
pub fn parse_u64(text: &str) -> Option<u64> {
    text.parse().ok()
}

#[deadline(cycles = AMPLE, max_len(text = 16))]
pub fn parse_hexadecimal(text: &str) -> Option<u32> {
    u32::from_str_radix(text, 16).ok()
}

#[deadline(cycles = AMPLE, max_len(text = 16))]
pub fn parse_f32(text: &str) -> Option<f32> {
    text.parse().ok()
}

#[deadline(cycles = AMPLE, max_len(text = 16))]
pub fn parse_address(text: &str) -> Option<Ipv4Addr> {
    text.parse().ok()
}

#[deadline(cycles = AMPLE, max_len(bytes = 32))]
pub fn c_string(bytes: &[u8]) -> Option<usize> {
    Some(
        core::ffi::CStr::from_bytes_until_nul(bytes)
            .ok()?
            .count_bytes(),
    )
}

#[deadline(cycles = AMPLE, max_len(units = 16))]
pub fn decode_utf16(units: &[u16]) -> usize {
    char::decode_utf16(units.iter().copied())
        .flatten()
        .map(char::len_utf8)
        .sum()
}

#[deadline(cycles = AMPLE)]
pub fn write_integers(id: u8, value: i32) -> String<32> {
    let mut line = String::new();
    let _ = write!(line, "{id}: {value}");
    line
}

#[deadline(cycles = AMPLE)]
pub fn write_padded(address: u32, count: u16) -> String<32> {
    let mut line = String::new();
    let _ = write!(line, "{address:#010x} {count:>6}");
    line
}

#[deadline(cycles = AMPLE)]
pub fn write_u64(value: u64) -> String<24> {
    let mut line = String::new();
    let _ = write!(line, "{value}");
    line
}
