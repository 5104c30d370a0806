//! Containers from `heapless` and `arrayvec`. They have invariants, so functions build them from
//! inputs.

#![no_std]

use arrayvec::ArrayVec;
use heapless::binary_heap::Max;
use heapless::{BinaryHeap, Deque, LinearMap, Vec};
use wcett_runtime::deadline;

fn vector(items: [u16; 8], length: u8) -> Vec<u16, 8> {
    items.into_iter().take(length.into()).collect()
}

#[deadline(cycles = 400, input(vector = vector), assume = index <= vector.len())]
pub fn heapless_insert(vector: &mut Vec<u16, 8>, index: usize, item: u16) -> bool {
    vector.insert(index, item).is_ok()
}

fn heap(items: [u8; 7], length: u8) -> BinaryHeap<u8, Max, 7> {
    let mut heap = BinaryHeap::new();
    items
        .into_iter()
        .take(length.into())
        .for_each(|item| _ = heap.push(item));
    heap
}

#[deadline(cycles = 300, input(heap = heap))]
pub fn heapless_heap_pop(heap: &mut BinaryHeap<u8, Max, 7>) -> Option<u8> {
    heap.pop()
}

/// Every position of the front, and every length.
fn deque(items: [u8; 8], skipped: u8, length: u8) -> Deque<u8, 8> {
    let mut deque = Deque::new();
    for _ in 0..skipped % 8 {
        _ = deque.push_back(0);
        deque.pop_front();
    }
    items
        .into_iter()
        .take(length.into())
        .for_each(|item| _ = deque.push_back(item));
    deque
}

#[deadline(cycles = 300, input(window = deque))]
pub fn heapless_moving_sum(window: &mut Deque<u8, 8>, sample: u8) -> u32 {
    if window.is_full() {
        window.pop_front();
    }
    _ = window.push_back(sample);
    window.iter().map(|&sample| u32::from(sample)).sum()
}

fn map(entries: [(u8, u32); 6], length: u8) -> LinearMap<u8, u32, 6> {
    entries.into_iter().take(length.into()).collect()
}

#[deadline(cycles = 200, input(map = map))]
pub fn heapless_map_insert(map: &mut LinearMap<u8, u32, 6>, key: u8, value: u32) -> bool {
    map.insert(key, value).is_ok()
}

fn array_vector(items: [u32; 8], length: u8) -> ArrayVec<u32, 8> {
    items.into_iter().take(length.into()).collect()
}

#[deadline(cycles = 400, input(timers = array_vector))]
pub fn arrayvec_retain(timers: &mut ArrayVec<u32, 8>, now: u32) {
    timers.retain(|expiry| *expiry > now);
}
