//! Floats that may be absent. LLVM does the arithmetic before it looks at the tag, so on whatever
//! the payload holds.

use super::{Part, Writer};

/// A type that may hold a float.
#[derive(Clone, Copy)]
struct Holder {
    ty: &'static str,
    present: &'static str,
    absent: &'static str,
    /// Turns it into an `Option<f32>`.
    to_option: &'static str,
}

const OPTION: Holder = Holder {
    ty: "Option<f32>",
    present: "Some",
    absent: "None",
    to_option: "",
};
const RESULT: Holder = Holder {
    ty: "Result<f32, u8>",
    present: "Ok",
    absent: "Err(7)",
    to_option: ".ok()",
};

impl Writer {
    pub(super) fn optional_float(&mut self) -> Part {
        let Holder {
            ty,
            present,
            absent,
            to_option,
        } = self.pick(&[OPTION, OPTION, RESULT]);
        let operation = self.pick(&[
            "gain * x",
            "gain * x",
            "gain * 0.37",
            "gain + x",
            "gain * gain",
        ]);
        let (borrow, dereference) = self.pick(&[("", ""), ("", ""), ("&", "*")]);
        // The work must outweigh the arithmetic, for the longest run to be one without a float.
        let rounds = self.random.u32(30..50);
        Part {
            topic: "optional float",
            items: format!(
                "#[inline(never)] pub fn apply§(gain: Option<f32>, x: f32) -> Option<f32> {{ \
                 gain.map(|gain| {operation}) }}"
            ),
            parameters: vec![format!("gain§: {borrow}{ty}"), "x§: f32".into()],
            body: format!(
                "match apply§(({dereference}gain§){to_option}, x§) {{ \
                 Some(value) => write(value.to_bits()), None => spend({rounds}) }}"
            ),
            setup: format!(
                "let mut gain§: {ty} = {present}(draw.float()); let x§ = draw.float();\n    \
                 if draw.below(4) != 0 {{ gain§ = over(gain§, || {absent}); }}"
            ),
            arguments: vec![format!("{borrow}gain§"), "x§".into()],
            ..Part::default()
        }
    }
}
