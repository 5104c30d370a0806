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

#[deadline(cycles = AMPLE)]
pub fn sort_by_key(jobs: &mut [(u8, u16); 6]) {
    jobs.sort_unstable_by_key(|&(priority, _)| priority)
}

#[deadline(cycles = AMPLE, max_len(limits = 32))]
pub fn partition_point(limits: &[u16], reading: u16) -> usize {
    limits.partition_point(|&limit| limit < reading)
}

#[deadline(cycles = AMPLE, max_len(bytes = 32))]
pub fn longest_run(bytes: &[u8]) -> Option<usize> {
    bytes.chunk_by(|a, b| a == b).map(<[u8]>::len).max()
}

#[deadline(cycles = AMPLE, max_len(bytes = 64))]
pub fn sum_of_words(bytes: &[u8]) -> u32 {
    let word = |pair: &[u8]| u32::from(u16::from_be_bytes([pair[0], pair[1]]));
    bytes.chunks_exact(2).map(word).sum()
}

#[deadline(cycles = AMPLE, max_len(bytes = 32))]
pub fn last_segment(bytes: &[u8]) -> Option<usize> {
    bytes
        .rsplitn(2, |&byte| byte == b'/')
        .last()
        .map(<[u8]>::len)
}

#[deadline(cycles = AMPLE, max_len(bytes = 24))]
pub fn escape_ascii(bytes: &[u8]) -> u32 {
    bytes.escape_ascii().map(u32::from).sum()
}

#[deadline(cycles = AMPLE, max_len(bytes = 32, prefix = 16))]
pub fn strip_prefix(bytes: &[u8], prefix: &[u8]) -> Option<usize> {
    bytes.strip_prefix(prefix).map(<[u8]>::len)
}
