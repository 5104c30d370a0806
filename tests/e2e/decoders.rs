//! First bounds of decoders and of loops that arithmetic ends, and the inputs that go with them.
//! The solver is kept out, so that only the sweep and the search can give these results.

use cargo_wcett::analysis::sim::Input;
use serde_json::Value;
use wcett_tests::project::{Project, Report, number};
use wcett_tests::truth::{confirm, longest, with_subject};

fn without_solver(name: &str, source: &str) -> Project {
    let project = Project::new(name, source);
    project.write("wcett.toml", "[limits]\nnodes = 1");
    project
}

/// The bound is no less than the longest run of `inputs`, and at most `most` times that.
fn assert_covers(report: &Report, function: &Value, inputs: Vec<Vec<u8>>, most: f64) {
    confirm(report, function);
    let inputs = inputs.into_iter().map(|bytes| Input {
        bytes,
        ..Input::default()
    });
    let run = with_subject(report, function, |subject| {
        longest(subject, inputs.collect::<Vec<_>>())
    });
    let (run, bound) = (run.unwrap(), number(&function["bound"]));
    assert!(
        run <= bound && bound as f64 <= most * run as f64,
        "{run}: {function}"
    );
}

fn words(pairs: &[(u32, u32)]) -> Vec<Vec<u8>> {
    let bytes = |&(a, b): &(u32, u32)| [a.to_le_bytes(), b.to_le_bytes()].concat();
    pairs.iter().map(bytes).collect()
}

/// Seeded buffers of `size` bytes from `alphabet`, each followed by `rest` zeros.
fn packets(alphabet: &[u8], size: usize, rest: usize) -> Vec<Vec<u8>> {
    let mut random = fastrand::Rng::with_seed(0);
    let packet = |_| {
        // A short pattern, repeated, keeps a decoder going for longer than noise does.
        let pattern: Vec<u8> = (0..random.usize(1..=size))
            .map(|_| alphabet[random.usize(..alphabet.len())])
            .collect();
        let bytes = pattern.into_iter().cycle().take(size);
        bytes.chain(vec![0; rest]).collect()
    };
    (0..20_000).map(packet).collect()
}

#[test]
fn common_divisors_and_logarithms_are_bounded() {
    let source = "#[deadline(cycles = 100_000)] pub fn euclid(mut a: u32, mut b: u32) -> u32 {
        while b != 0 { (a, b) = (b, a % b) }
        a
    }
    #[deadline(cycles = 100_000)] pub fn stein(mut a: u32, mut b: u32) -> u32 {
        if a == 0 || b == 0 { return a | b }
        a >>= a.trailing_zeros();
        b >>= b.trailing_zeros();
        while a != b {
            if a > b { a -= b; a >>= a.trailing_zeros() } else { b -= a; b >>= b.trailing_zeros() }
        }
        a
    }
    #[deadline(cycles = 100_000)] pub fn digits(value: u32, base: u32) -> Option<u32> {
        value.checked_ilog(base)
    }";
    let project = without_solver("number_loops", source);
    // The greatest Fibonacci numbers in a word are the worst case of Euclid's algorithm.
    let fibonacci = (1_836_311_903, 2_971_215_073);
    let slow = words(&[fibonacci, (u32::MAX, 1), (1, u32::MAX), (u32::MAX, 2)]);
    for platform in ["cortex-m0plus", "cortex-m4f", "ptarm"] {
        let report = project.report(&format!("check --platform {platform}"), 0);
        for (name, most) in [("euclid", 8.0), ("stein", 5.0), ("digits", 1.1)] {
            assert_covers(&report, report.function(name), slow.clone(), most);
        }
    }
}

#[test]
fn a_decoder_whose_counters_multiply_its_states_is_bounded_with_little_effort() {
    let source = "#[deadline(cycles = 100_000)] pub fn nesting(bytes: &[u8; 40]) -> Option<u32> {
        let (mut lists, mut maps, mut tags, mut owed) = (0u32, 0u32, 0u32, 1u32);
        for &byte in bytes {
            match black_box(byte) {
                0 => lists += 1,
                1 => maps += 1,
                2 => tags += 1,
                3 => owed += 2,
                4 => lists = lists.checked_sub(1)?,
                5 => maps = maps.checked_sub(1)?,
                6 => tags = tags.checked_sub(1)?,
                _ => owed = owed.checked_sub(1)?,
            }
            if lists + 2 * maps > 3 * tags + owed + 50 { black_box(byte); }
        }
        Some(owed)
    }";
    let report =
        without_solver("counters", source).report("check --effort 0.1 --platform cortex-m0plus", 0);
    let inputs = packets(&[0, 1, 2, 3, 4, 5, 6, 7], 40, 0);
    assert_covers(&report, report.function("nesting"), inputs, 1.6);
}

#[test]
fn lengths_within_a_header_and_copies_within_the_output_are_bounded() {
    let source = "#[inline(never)] fn option(b: &[u8]) -> Option<(&[u8], [u8; 23])> {
        let length = usize::from(*b.get(1)?);
        let value = b.get(2..length)?;
        let mut kept = [0; 23];
        kept[0] = value.len() as u8;
        Some((b.get(length..)?, black_box(kept)))
    }
    #[deadline(cycles = 100_000)] pub fn options(packet: &[u8; 32]) -> Option<u8> {
        let word = black_box(u16::from_le_bytes([packet[0], packet[1]]));
        let mut rest = packet.get(4..usize::from(word >> 2 & 60))?;
        let mut sum = 0;
        while !rest.is_empty() { let (next, kept) = option(rest)?; sum ^= kept[0]; rest = next }
        Some(sum)
    }
    #[deadline(cycles = 100_000)] pub fn inflate(codes: &[u8; 12], out: &mut [u8; 64]) -> Option<()> {
        let mut end = 8usize;
        for code in codes.chunks(2) {
            let (start, length) = (end.checked_sub(code[0].into())?, usize::from(code[1] & 15));
            out.get(end..end + length)?;
            out.copy_within(start..start + length, end);
            end += length;
        }
        Some(())
    }";
    let report =
        without_solver("packets", source).report("check --effort 0.2 --platform cortex-m4f", 0);
    let headers = packets(&[2, 2, 3, 4, 0x80, 0x50], 32, 0);
    assert_covers(&report, report.function("options"), headers, 1.3);
    let codes = packets(&[1, 3, 5, 7, 8, 9, 11, 15], 12, 64);
    assert_covers(&report, report.function("inflate"), codes, 1.3);
}

#[test]
fn the_search_gets_past_a_checksum_and_spells_rare_characters() {
    let source = "fn slow() { for lap in 0..100 { black_box(lap); } }
    #[deadline(cycles = 3_000)] pub fn checked(packet: &[u8; 24]) {
        let pairs = packet.chunks(2).map(|own| u32::from(u16::from_be_bytes([own[0], own[1]])));
        let sum: u32 = pairs.sum();
        let sum = (sum >> 16) + (sum & 0xFFFF);
        if (sum + (sum >> 16)) as u16 != 0xFFFF { return }
        for &byte in &packet[8..] { if byte == 0x5A { slow() } }
    }
    #[deadline(cycles = 1_500, max_len(text = 24))] pub fn spelt(text: &str) {
        for own in text.as_bytes().chunks(3) { if let [0xE2, 0x82, 0xAC] = own { slow() } else { return } }
    }";
    let report = without_solver("gates", source).report("check --platform cortex-m4f", 1);
    for function in report.functions() {
        assert_eq!(function["verdict"], "fail", "{function}");
        confirm(&report, function);
    }
}

#[test]
fn stores_anywhere_in_a_large_buffer_are_bounded_and_may_have_changed_any_byte() {
    let source =
        "#[deadline(cycles = 1_000_000)] pub fn spans(rows: &[u16; 8], frame: &mut [u8; 20_000]) {
        frame[12_346] = 0;
        for &row in rows {
            let at = usize::from(row & 0x1FFF) * 2;
            frame[at..at + usize::from(row >> 12)].fill(0xA5);
        }
        if black_box(&*frame)[12_346] == 0xA5 { for lap in 0..500 { black_box(lap); } }
    }";
    let report = without_solver("frame", source).report("check --platform cortex-m4f", 0);
    let row = 0xF000_u16 | (12_346 / 2);
    let input = [row.to_le_bytes().repeat(8), vec![0; 20_000]].concat();
    assert_covers(&report, report.function("spans"), vec![input], 1.3);
}
