//! Slices in `core`.

use wcett_runtime::deadline;

use crate::AMPLE;

#[deadline(cycles = AMPLE)]
pub fn rotate_left(buffer: &mut [u8; 32], by: u8) {
    buffer.rotate_left(usize::from(by) % 33)
}

#[deadline(cycles = AMPLE)]
pub fn sort_unstable(values: &mut [u16; 8]) {
    values.sort_unstable()
}

#[deadline(cycles = AMPLE)]
pub fn median(values: &mut [i16; 7]) -> i16 {
    *values.select_nth_unstable(3).1
}

#[deadline(cycles = AMPLE)]
pub fn binary_search(table: &[u32; 64], key: u32) -> Option<usize> {
    table.binary_search(&key).ok()
}

#[deadline(cycles = AMPLE, max_len(bytes = 48))]
pub fn reverse(bytes: &mut [u8]) {
    bytes.reverse()
}

#[deadline(cycles = AMPLE)]
pub fn copy_within(buffer: &mut [u8; 32], from: u8) {
    buffer.copy_within(usize::from(from).min(32).., 0)
}

#[deadline(cycles = AMPLE, max_len(left = 32, right = 32))]
pub fn compare(left: &[u8], right: &[u8]) -> core::cmp::Ordering {
    left.cmp(right)
}

#[deadline(cycles = AMPLE, max_len(bytes = 64))]
pub fn contains(bytes: &[u8], wanted: u8) -> bool {
    bytes.contains(&wanted)
}

#[deadline(cycles = AMPLE, max_len(bytes = 32))]
pub fn find_marker(bytes: &[u8]) -> Option<usize> {
    bytes.windows(4).position(|window| window == b"\r\n\r\n")
}

#[deadline(cycles = AMPLE, max_len(bytes = 48))]
pub fn longest_field(bytes: &[u8]) -> usize {
    bytes
        .split(|&byte| byte == 0)
        .map(<[u8]>::len)
        .max()
        .unwrap_or(0)
}

#[deadline(cycles = AMPLE, max_len(bytes = 64))]
pub fn is_ascii(bytes: &[u8]) -> bool {
    bytes.is_ascii()
}

#[deadline(cycles = AMPLE, max_len(bytes = 32))]
pub fn is_keyword(bytes: &[u8]) -> bool {
    bytes.trim_ascii().eq_ignore_ascii_case(b"content-length")
}
