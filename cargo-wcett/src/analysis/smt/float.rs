//! The FPU's operations in z3's theory of floats. That theory has one NaN, so ARM's choice of NaN
//! is made on the bits.

use z3::ast::{Ast, BV, Bool, Float, RoundingMode};
use z3::{Context, Sort};

use super::bits::{is_set, number};
use crate::hardware::ir::Operator;

const SIGN: u32 = 1 << 31;
const INFINITY: u32 = 0x7F80_0000;
const QUIET_BIT: u32 = 22;

fn word(value: u32) -> BV {
    number(value, 32)
}

fn from_bits(bits: &BV, sort: &Sort) -> Float {
    let context = Context::thread_local();
    // SAFETY: the arguments are live objects of this context, and the sort is as wide as the bits.
    unsafe {
        wrap(
            &context,
            z3_sys::Z3_mk_fpa_to_fp_bv(
                context.get_z3_context(),
                bits.get_z3_ast(),
                sort.get_z3_sort(),
            ),
        )
    }
}

fn from_integer(bits: &BV, signed: bool) -> Float {
    let context = Context::thread_local();
    let mode = nearest();
    let sort = Sort::float32();
    let convert = if signed {
        z3_sys::Z3_mk_fpa_to_fp_signed
    } else {
        z3_sys::Z3_mk_fpa_to_fp_unsigned
    };
    // SAFETY: the arguments are live objects of this context, of the sorts that the function takes.
    unsafe {
        wrap(
            &context,
            convert(
                context.get_z3_context(),
                mode.get_z3_ast(),
                bits.get_z3_ast(),
                sort.get_z3_sort(),
            ),
        )
    }
}

/// # Safety
/// `ast` must be a float of `context`.
unsafe fn wrap(context: &Context, ast: Option<z3_sys::Z3_ast>) -> Float {
    // SAFETY: the caller's promise.
    unsafe { Float::wrap(context, ast.expect("z3 accepts a well-sorted term")) }
}

fn nearest() -> RoundingMode {
    RoundingMode::round_nearest_ties_to_even()
}

fn magnitude(bits: &BV) -> BV {
    bits.bvand(word(!SIGN))
}

fn is_nan(bits: &BV) -> Bool {
    magnitude(bits).bvugt(word(INFINITY))
}

fn default_nan() -> BV {
    word(INFINITY | 1 << QUIET_BIT)
}

fn with_nan_rules(result: &Float, operands: &[&BV]) -> BV {
    let quiet = operands.iter().rev().fold(default_nan(), |later, operand| {
        is_nan(operand).ite(*operand, &later)
    });
    let chosen = operands.iter().rev().fold(quiet, |later, operand| {
        (is_nan(operand) & !is_set(operand, QUIET_BIT)).ite(*operand, &later)
    });
    result
        .is_nan()
        .ite(&chosen.bvor(word(1 << QUIET_BIT)), &result.to_ieee_bv())
}

/// Needs no float theory: but for the sign, floats are ordered as their bits are.
fn compare(a: &BV, b: &BV) -> BV {
    let key = |bits: &BV| is_set(bits, 31).ite(&magnitude(bits).bvneg(), bits);
    let ordered = key(a).eq(key(b)).ite(
        &word(0b0110),
        &key(a).bvslt(key(b)).ite(&word(0b1000), &word(0b0010)),
    );
    (is_nan(a) | is_nan(b)).ite(&word(0b0011), &ordered)
}

fn to_integer(bits: &BV, value: &Float, signed: bool, rounds_to_nearest: bool) -> BV {
    let mode = if rounds_to_nearest {
        nearest()
    } else {
        RoundingMode::round_towards_zero()
    };
    let too_large = magnitude(bits).bvuge(word(if signed { 0x4F00_0000 } else { 0x4F80_0000 }));
    let negative = is_set(bits, 31);
    let size = value.unary_abs().to_ubv_with_rounding_mode(&mode, 32);
    let result = if signed {
        negative.ite(
            &too_large.ite(&word(SIGN), &size.bvneg()),
            &too_large.ite(&word(!SIGN), &size),
        )
    } else {
        negative.ite(&word(0), &too_large.ite(&word(u32::MAX), &size))
    };
    is_nan(bits).ite(&word(0), &result)
}

pub fn apply(operator: Operator, a: &BV, b: &BV, c: &BV, rounds_to_nearest: bool) -> BV {
    if operator == Operator::FloatCompare {
        return compare(a, b);
    }
    let single = Sort::float32();
    let half = Sort::float(5, 11);
    let mode = nearest();
    let [x, y, z] = [a, b, c].map(|bits| from_bits(bits, &single));
    match operator {
        Operator::FloatAdd => with_nan_rules(&x.add_with_rounding_mode(y, &mode), &[a, b]),
        Operator::FloatSubtract => with_nan_rules(&x.sub_with_rounding_mode(y, &mode), &[a, b]),
        Operator::FloatMultiply => with_nan_rules(&x.mul_with_rounding_mode(y, &mode), &[a, b]),
        Operator::FloatDivide => with_nan_rules(&x.div_with_rounding_mode(y, &mode), &[a, b]),
        Operator::FloatSquareRoot => with_nan_rules(&x.sqrt_with_rounding_mode(&mode), &[a]),
        Operator::FloatFused => {
            let invalid = (x.is_infinite() & y.is_zero() | x.is_zero() & y.is_infinite())
                & is_set(c, QUIET_BIT);
            invalid.ite(
                &default_nan(),
                &with_nan_rules(&x.fma_with_rounding_mode(y, z, &mode), &[c, a, b]),
            )
        }
        Operator::FloatToSigned | Operator::FloatToUnsigned => to_integer(
            a,
            &x,
            operator == Operator::FloatToSigned,
            rounds_to_nearest,
        ),
        Operator::FloatFromSigned | Operator::FloatFromUnsigned => {
            from_integer(a, operator == Operator::FloatFromSigned).to_ieee_bv()
        }
        Operator::FloatFromHalf => {
            let narrow = from_bits(&a.extract(15, 0), &half);
            let nan = a
                .extract(15, 15)
                .concat(number(0x1FF, 9))
                .concat(a.extract(8, 0))
                .concat(number(0, 13));
            narrow.is_nan().ite(
                &nan,
                &narrow.to_fp_with_rounding_mode(&mode, &single).to_ieee_bv(),
            )
        }
        _ => {
            let nan = a
                .extract(31, 31)
                .concat(number(0x3F, 6))
                .concat(a.extract(21, 13));
            is_nan(a).ite(&nan, &x.to_fp_with_rounding_mode(&mode, &half).to_ieee_bv())
        }
    }
}
