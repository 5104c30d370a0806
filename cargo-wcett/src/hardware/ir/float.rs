//! Single-precision arithmetic as ARM's FPU does it out of reset: round to nearest, subnormals
//! kept, NaNs propagated.

use super::Operator;

const DEFAULT_NAN: u32 = 0x7FC0_0000;
const QUIET: u32 = 0x0040_0000;

fn is_nan(bits: u32) -> bool {
    f32::from_bits(bits).is_nan()
}

/// The host's choice of NaN differs from ARM's: the first signalling operand, else the first quiet
/// one.
fn with_nan_rules(result: f32, operands: &[u32]) -> u32 {
    if !result.is_nan() {
        return result.to_bits();
    }
    let nans = || operands.iter().copied().filter(|&operand| is_nan(operand));
    nans()
        .find(|nan| nan & QUIET == 0)
        .or(nans().next())
        .map_or(DEFAULT_NAN, |nan| nan | QUIET)
}

#[inline(never)]
pub fn apply(operator: Operator, a: u32, b: u32, c: u32) -> u32 {
    let [x, y, z] = [a, b, c].map(f32::from_bits);
    let rounded = if b == 1 { x.round_ties_even() } else { x };
    match operator {
        Operator::FloatAdd => with_nan_rules(x + y, &[a, b]),
        Operator::FloatSubtract => with_nan_rules(x - y, &[a, b]),
        Operator::FloatMultiply => with_nan_rules(x * y, &[a, b]),
        Operator::FloatDivide => with_nan_rules(x / y, &[a, b]),
        Operator::FloatSquareRoot => with_nan_rules(x.sqrt(), &[a]),
        // Infinity times zero is invalid even when the addend is a quiet NaN.
        Operator::FloatFused
            if !x.is_nan() && !y.is_nan() && (x * y).is_nan() && c & QUIET != 0 =>
        {
            DEFAULT_NAN
        }
        Operator::FloatFused => with_nan_rules(x.mul_add(y, z), &[c, a, b]),
        Operator::FloatCompare => match x.partial_cmp(&y) {
            Some(std::cmp::Ordering::Less) => 0b1000,
            Some(std::cmp::Ordering::Equal) => 0b0110,
            Some(std::cmp::Ordering::Greater) => 0b0010,
            None => 0b0011,
        },
        Operator::FloatToSigned => rounded as i32 as u32,
        Operator::FloatToUnsigned => rounded as u32,
        Operator::FloatFromSigned => (a as i32 as f32).to_bits(),
        Operator::FloatFromUnsigned => (a as f32).to_bits(),
        Operator::FloatFromHalf => half::f16::from_bits(a as u16).to_f32().to_bits(),
        Operator::FloatToHalf => half::f16::from_f32(x).to_bits().into(),
        _ => unreachable!("{operator:?} is an integer operator"),
    }
}
