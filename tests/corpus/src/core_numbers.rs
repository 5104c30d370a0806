//! Integers in `core`. The names of long divisions start with `divide`.

use core::time::Duration;
use wcett_runtime::deadline;

use crate::AMPLE;

#[deadline(cycles = AMPLE)]
pub fn divide_by_a_million(micros: u64) -> u64 {
    micros / 1_000_000
}

#[deadline(cycles = AMPLE)]
pub fn divide_u64(dividend: u64, divisor: u64) -> Option<u64> {
    dividend.checked_div(divisor)
}

#[deadline(cycles = AMPLE)]
pub fn divide_i64(dividend: i64, divisor: i64) -> Option<i64> {
    dividend.checked_rem(divisor)
}

#[deadline(cycles = AMPLE)]
pub fn divide_u128(dividend: u128, divisor: u128) -> Option<u128> {
    dividend.checked_div(divisor)
}

#[deadline(cycles = AMPLE)]
pub fn divide_a_product(value: u32, numerator: u32, denominator: u32) -> Option<u64> {
    (u64::from(value) * u64::from(numerator)).checked_div(denominator.into())
}

#[deadline(cycles = AMPLE)]
pub fn duration_from_nanos(nanos: u64) -> u128 {
    Duration::from_nanos(nanos).as_millis()
}

#[deadline(cycles = AMPLE)]
pub fn square_root(value: u32) -> u32 {
    value.isqrt()
}

#[deadline(cycles = AMPLE)]
pub fn power(base: u32, exponent: u32) -> Option<u32> {
    base.checked_pow(exponent)
}

#[deadline(cycles = AMPLE)]
pub fn logarithm(value: u64) -> Option<u32> {
    value.checked_ilog10()
}

#[deadline(cycles = AMPLE)]
pub fn divide_i128(dividend: i128, divisor: i64) -> Option<i128> {
    dividend.checked_div(divisor.into())
}

#[deadline(cycles = AMPLE)]
pub fn divide_rounding_up(ticks: u64, period: core::num::NonZeroU32) -> u64 {
    ticks.div_ceil(period.get().into())
}

#[deadline(cycles = AMPLE)]
pub fn wrap_an_angle(angle: i32, turn: i32) -> Option<i32> {
    angle.checked_rem_euclid(turn)
}

#[deadline(cycles = AMPLE)]
pub fn saturating_product(a: i64, b: i64) -> i64 {
    a.saturating_mul(b)
}

#[deadline(cycles = AMPLE)]
pub fn share_of_a_duration(seconds: u32, nanos: u32, parts: u32) -> Option<Duration> {
    Duration::new(seconds.into(), nanos).checked_div(parts)
}

#[deadline(cycles = AMPLE)]
pub fn digits_in_a_base(value: u32, base: u32) -> Option<u32> {
    value.checked_ilog(base)
}
