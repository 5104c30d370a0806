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

#[deadline(cycles = AMPLE, max_len(text = 32))]
pub fn count_chars(text: &str) -> usize {
    text.chars().count()
}

#[deadline(cycles = AMPLE, max_len(text = 32))]
pub fn checksum_field(text: &str) -> Option<u8> {
    let (_, digits) = text.rsplit_once('*')?;
    u8::from_str_radix(digits, 16).ok()
}

#[deadline(cycles = AMPLE, max_len(text = 32))]
pub fn third_word(text: &str) -> Option<usize> {
    text.split_ascii_whitespace().nth(2).map(str::len)
}

#[deadline(cycles = AMPLE, max_len(text = 24))]
pub fn sum_of_fields(text: &str) -> Option<u32> {
    let add = |sum: u32, field: &str| Some(sum + u32::from(field.parse::<u8>().ok()?));
    text.split(';').try_fold(0, add)
}

#[deadline(cycles = AMPLE, max_len(text = 32))]
pub fn trim_line_end(text: &str) -> usize {
    text.trim_end_matches(['\r', '\n']).len()
}

#[deadline(cycles = AMPLE, max_len(text = 32))]
pub fn has_error(text: &str) -> bool {
    text.contains("ERROR")
}

#[deadline(cycles = AMPLE, max_len(text = 24))]
pub fn first_non_digit(text: &str) -> Option<usize> {
    text.find(|own: char| !own.is_ascii_digit())
}

#[deadline(cycles = AMPLE, max_len(text = 16))]
pub fn count_letters(text: &str) -> usize {
    text.chars().filter(|own| own.is_alphabetic()).count()
}

#[deadline(cycles = AMPLE, max_len(text = 24))]
pub fn encode_utf16(text: &str, out: &mut [u16; 24]) {
    for (slot, unit) in out.iter_mut().zip(text.encode_utf16()) {
        *slot = unit;
    }
}

#[deadline(cycles = AMPLE, max_len(text = 16))]
pub fn match_a_command(text: &str) -> Option<u8> {
    match text.strip_prefix("AT+")? {
        "RST" => Some(0),
        "VERSION" => Some(1),
        "SLEEP" => Some(2),
        _ => None,
    }
}

#[deadline(cycles = AMPLE, max_len(text = 40))]
pub fn parse_i128(text: &str) -> Option<i128> {
    text.parse().ok()
}

#[deadline(cycles = AMPLE, max_len(text = 24))]
pub fn parse_socket(text: &str) -> Option<core::net::SocketAddrV4> {
    text.parse().ok()
}

#[deadline(cycles = AMPLE)]
pub fn write_address(octets: [u8; 4]) -> String<16> {
    let mut line = String::new();
    let _ = write!(line, "{}", Ipv4Addr::from(octets));
    line
}

#[deadline(cycles = AMPLE)]
pub fn write_hexadecimal(bytes: &[u8; 16]) -> String<32> {
    let mut line = String::new();
    for byte in bytes {
        let _ = write!(line, "{byte:02x}");
    }
    line
}

#[deadline(cycles = AMPLE, max_len(name = 16))]
pub fn write_aligned(name: &str) -> String<32> {
    let mut line = String::new();
    let _ = write!(line, "[{name:<12}]");
    line
}

#[deadline(cycles = AMPLE)]
pub fn write_debug(reading: Option<(u8, i16)>) -> String<32> {
    let mut line = String::new();
    let _ = write!(line, "{reading:?}");
    line
}

#[deadline(cycles = AMPLE)]
pub fn write_f32(value: f32) -> String<48> {
    let mut line = String::new();
    let _ = write!(line, "{value:.2}");
    line
}
