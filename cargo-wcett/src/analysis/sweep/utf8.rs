//! Makes a valid string of what a path has shown of its bytes.

use super::known::Known;
use crate::analysis::term::Range;

/// A bit for each state of a decoder.
type States = u8;

/// Between two characters.
const BOUNDARY: States = 1;
/// So many bytes of a character are yet to come.
const OWES: [States; 3] = [1 << 1, 1 << 2, 1 << 3];
/// After one of the four first bytes that limit the second.
const AFTER_E0: States = 1 << 4;
const AFTER_ED: States = 1 << 5;
const AFTER_F0: States = 1 << 6;
const AFTER_F4: States = 1 << 7;

/// From a state, by the first to the last of some bytes, to a state. It is table 3-7 of the Unicode
/// standard.
const MOVES: [(States, u32, u32, States); 16] = [
    (BOUNDARY, 0x00, 0x7F, BOUNDARY),
    (BOUNDARY, 0xC2, 0xDF, OWES[0]),
    (BOUNDARY, 0xE0, 0xE0, AFTER_E0),
    (BOUNDARY, 0xE1, 0xEC, OWES[1]),
    (BOUNDARY, 0xED, 0xED, AFTER_ED),
    (BOUNDARY, 0xEE, 0xEF, OWES[1]),
    (BOUNDARY, 0xF0, 0xF0, AFTER_F0),
    (BOUNDARY, 0xF1, 0xF3, OWES[2]),
    (BOUNDARY, 0xF4, 0xF4, AFTER_F4),
    (OWES[0], 0x80, 0xBF, BOUNDARY),
    (OWES[1], 0x80, 0xBF, OWES[0]),
    (OWES[2], 0x80, 0xBF, OWES[1]),
    (AFTER_E0, 0xA0, 0xBF, OWES[0]),
    (AFTER_ED, 0x80, 0x9F, OWES[0]),
    (AFTER_F0, 0x90, 0xBF, OWES[1]),
    (AFTER_F4, 0x80, 0x8F, OWES[1]),
];

/// The states before and after each move that `byte` can make.
fn moves(byte: &Known) -> impl Iterator<Item = (States, States)> {
    MOVES
        .into_iter()
        .filter(|&(_, first, last, _)| byte.within(Range::between(first, last)).is_some())
        .map(|(from, _, _, to)| (from, to))
}

fn after(states: States, byte: &Known) -> States {
    moves(byte).fold(
        0,
        |all, (from, to)| if from & states != 0 { all | to } else { all },
    )
}

fn before(byte: &Known, states: States) -> States {
    moves(byte).fold(
        0,
        |all, (from, to)| if to & states != 0 { all | from } else { all },
    )
}

/// Those values of `byte` that lead from one of `starts` to one of `ends`.
fn between(starts: States, byte: &Known, ends: States) -> Option<Known> {
    let open: Vec<_> = MOVES
        .into_iter()
        .filter(|&(from, _, _, to)| from & starts != 0 && to & ends != 0)
        .collect();
    byte.filtered(|own| {
        open.iter()
            .any(|&(_, first, last, _)| (first..=last).contains(&own))
    })
}

/// A valid string that keeps to `bytes`. Where none does, some are taken for any ASCII.
pub fn spelt(bytes: &[Known], mut pick: impl FnMut(&Known) -> u32) -> Vec<u8> {
    let ascii = Known::of(Range::between(0, 0x7F));
    let mut ends = vec![BOUNDARY; bytes.len()];
    for index in (1..bytes.len()).rev() {
        let open = before(&bytes[index], ends[index]);
        ends[index - 1] = if open == 0 { BOUNDARY } else { open };
    }
    let mut state = BOUNDARY;
    let spell = |(byte, ends): (&Known, States)| {
        let number = pick(&between(state, byte, ends).unwrap_or(ascii));
        state = after(state, &Known::of(Range::exactly(number)));
        number as u8
    };
    bytes.iter().zip(ends).map(spell).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn around(byte: u8, random: &mut fastrand::Rng) -> Known {
        let [below, above] = [(); 2].map(|()| random.u8(..) >> random.u8(..8));
        let (first, last) = (byte.saturating_sub(below), byte.saturating_add(above));
        Known::of(Range::between(first.into(), last.into()))
    }

    fn any_text(random: &mut fastrand::Rng) -> String {
        let most = ['\x7F', '\u{7FF}', '\u{FFFF}', char::MAX];
        (0..5)
            .map(|_| {
                let most = most[random.usize(..4)];
                if random.u8(..4) == 0 {
                    most
                } else {
                    random.char(..=most)
                }
            })
            .collect()
    }

    #[test]
    fn what_is_spelt_is_valid_and_fits_where_it_can() {
        let mut random = fastrand::Rng::with_seed(2);
        for round in 0..2_000 {
            let mut text = any_text(&mut random).into_bytes();
            let is_possible = round % 2 == 0;
            if !is_possible {
                random.shuffle(&mut text);
            }
            let known: Vec<Known> = text.iter().map(|&own| around(own, &mut random)).collect();
            let spelt = spelt(&known, |own| own.range.most);
            assert!(str::from_utf8(&spelt).is_ok(), "{spelt:x?}");
            let fits = known
                .iter()
                .zip(&spelt)
                .all(|(own, &byte)| own.contains(byte.into()));
            assert!(fits || !is_possible, "{text:x?}");
        }
    }
}
