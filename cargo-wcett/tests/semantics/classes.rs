//! The instruction classes of ARM's architecture manuals, as bit patterns in which each `.` is
//! drawn at random.

use cargo_wcett::hardware::arch::arm::InstructionSet;

#[derive(Clone, Copy)]
pub struct Class {
    pub name: &'static str,
    /// The most significant bit first. A wide Thumb instruction has its first halfword first.
    pattern: &'static str,
}

impl Class {
    /// As a little-endian word in memory.
    pub fn encoding(&self, set: InstructionSet, random: &mut fastrand::Rng) -> u32 {
        let bits: Vec<char> = self.pattern.chars().filter(|bit| *bit != ' ').collect();
        assert!(bits.len() == 16 || bits.len() == 32, "{}", self.name);
        let word = bits.iter().fold(0u32, |word, &bit| {
            word << 1 | u32::from(bit == '1' || bit == '.' && random.bool())
        });
        if set.is_thumb() && bits.len() == 32 {
            word.rotate_left(16)
        } else {
            word
        }
    }

    /// Encodings that the manuals leave open, and that QEMU therefore may refuse or treat in its
    /// own way.
    pub fn is_unpredictable(&self, encoding: u32, in_it_block: bool) -> bool {
        let field = |low: u32| encoding >> low & 15;
        match self.name {
            // The fields that a comparison or a move does not use should be 0.
            name if name.starts_with("data") => {
                field(21) >> 2 == 2 && field(12) != 0
                    || matches!(field(21), 13 | 15) && field(16) != 0
            }
            "multiply" => encoding >> 21 & 1 == 0 && field(12) != 0,
            name if name.starts_with("halfword,") && self.pattern.len() > 20
                || name.starts_with("signed") =>
            {
                encoding >> 24 & 1 == 0 && encoding >> 21 & 1 == 1
            }
            "block" => encoding >> 21 & 1 == 1 && encoding >> field(16) & 1 == 1,
            "shift, add, move" => in_it_block && encoding & 0xFFC0 == 0,
            "ldm, stm" => encoding >> 11 & 1 == 0 && encoding >> (field(8) & 7) & 1 == 1,
            _ => false,
        }
    }
}

macro_rules! classes {
    ($($name:literal $pattern:literal)*) => { &[$(Class { name: $name, pattern: $pattern }),*] };
}

pub const ARM: &[Class] = classes! {
    "data, immediate"      ".... 001. .... .... .... .... .... ...."
    "data, shifted"        ".... 000. .... .... .... .... ...0 ...."
    "data, shift by 0"     "1110 000. .... .... .... 0000 0..0 ...."
    "data, register shift" ".... 000. .... .... .... .... 0..1 ...."
    "multiply"             ".... 0000 00.. .... .... .... 1001 ...."
    "long multiply"        ".... 0000 1... .... .... .... 1001 ...."
    "swap"                 ".... 0001 0.00 .... .... 0000 1001 ...."
    "halfword, register"   ".... 000. .0.. .... .... 0000 1011 ...."
    "signed, register"     ".... 000. .0.1 .... .... 0000 11.1 ...."
    "halfword, immediate"  ".... 000. .1.. .... .... .... 1011 ...."
    "signed, immediate"    ".... 000. .1.1 .... .... .... 11.1 ...."
    "word, immediate"      ".... 010. .... .... .... .... .... ...."
    "word, register"       "1110 011. .... .... .... 000. ...0 ...."
    "literal"              "1110 0101 ..01 1111 .... 00.. .... ...."
    "block"                ".... 100. .0.. .... .... .... .... ...."
    "branch"               ".... 101. .... .... .... .... .... ...."
    "branch and exchange"  ".... 0001 0010 1111 1111 1111 0001 ...."
    "mrs"                  ".... 0001 0000 1111 .... 0000 0000 0000"
    "msr, register"        ".... 0001 0010 ...0 1111 0000 0000 ...."
    "msr, immediate"       ".... 0011 0010 1000 1111 .... .... ...."
};

pub const BASELINE: &[Class] = classes! {
    "shift, add, move"     "000. .... .... ...."
    "immediate"            "001. .... .... ...."
    "two registers"        "0100 00.. .... ...."
    "shift by register"    "0100 000. .... ...."
    "high registers"       "0100 01.. .... ...."
    "branch and exchange"  "0100 0111 .... .000"
    "literal"              "0100 1... .... ...."
    "transfer, register"   "0101 .... .... ...."
    "transfer, immediate"  "011. .... .... ...."
    "halfword, stack"      "100. .... .... ...."
    "address"              "1010 .... .... ...."
    "adjust, extend"       "1011 00.0 .... ...."
    "push, pop"            "1011 .10. .... ...."
    "reverse"              "1011 1010 .... ...."
    "nop"                  "1011 1111 0000 0000"
    "ldm, stm"             "1100 .... .... ...."
    "conditional branch"   "1101 .... .... ...."
    "branch"               "1110 0... .... ...."
    "branch with link"     "1111 0... .... .... 11.1 .... .... ...."
    "barrier"              "1111 0011 1011 1111 1000 1111 01.. 1111"
    "mrs of the flags"     "1111 0011 1110 1111 1000 .... 0000 0000"
    "msr to the flags"     "1111 0011 1000 .... 1000 1000 0000 0000"
};

pub const THUMB_2: &[Class] = classes! {
    "compare and branch"   "1011 .0.1 .... ...."
    "shared: it, hints"    "1011 1111 .... ...1"
    "modified immediate"   "1111 0.0. .... .... 0... .... .... ...."
    "repeated immediate"   "1111 000. .... .... 00.. .... .... ...."
    "plain immediate"      "1111 0.10 .... .... 0... .... .... ...."
    "saturate, bit field"  "1111 0011 ...0 .... 0... .... ..0. ...."
    "shifted register"     "1110 101. .... .... 0... .... .... ...."
    "shift by 0"           "1110 101. .... .... 0000 .... 00.. ...."
    "wide register shift"  "1111 1010 0... .... 1111 .... 0000 ...."
    "wide extend"          "1111 1010 0... 1111 1111 .... 10.. ...."
    "reverse, clz"         "1111 1010 10.1 00.. 1111 .... 10.. 00.."
    "wide multiply"        "1111 1011 0000 .... .... .... 000. ...."
    "long multiply"        "1111 1011 1..0 .... .... .... 0000 ...."
    "divide"               "1111 1011 10.1 .... 1111 .... 1111 ...."
    "transfer, 12 bits"    "1111 100. 1... .... .... .... .... ...."
    "transfer, 8 bits"     "1111 100. 0... .... .... 1... .... ...."
    "transfer, scaled"     "1111 100. 0... .... .... 0000 00.. ...."
    "wide literal"         "1111 100. ...1 1111 .... 00.. .... ...."
    "dual, offset"         "1110 1001 .1.. .... .... .... .... ...."
    "dual, post-indexed"   "1110 1000 .11. .... .... .... .... ...."
    "load exclusive"       "1110 1000 0101 .... .... 1111 .... ...."
    "narrow exclusive"     "1110 1000 1101 .... .... 1111 010. 1111"
    "table branch"         "1110 1000 1101 .... 1111 0000 000. ...."
    "wide ldm, stm"        "1110 100. .0.. .... ..0. .... .... ...."
    "wide branch"          "1111 0... .... .... 10.1 .... .... ...."
    "wide branch if"       "1111 0.0. .... .... 10.0 .... .... ...."
};

pub const DSP: &[Class] = classes! {
    "parallel"             "1111 1010 1... .... 1111 .... 0... ...."
    "parallel, with flags" "1111 1010 1... .... 1111 .... 0.00 ...."
    "saturating"           "1111 1010 1000 .... 1111 .... 10.. ...."
    "select"               "1111 1010 1010 .... 1111 .... 1000 ...."
    "extend and add"       "1111 1010 0... 0... 1111 .... 10.. ...."
    "extend two bytes"     "1111 1010 001. 1111 1111 .... 10.. ...."
    "pack"                 "1110 1010 1100 .... 0... .... ...0 ...."
    "saturate halves"      "1111 0011 .010 .... 0000 .... 0000 ...."
    "halfword multiply"    "1111 1011 0001 .... .... .... 00.. ...."
    "dual, word by half"   "1111 1011 001. .... .... .... 000. ...."
    "dual, top word, sad"  "1111 1011 01.. .... .... .... 000. ...."
    "long accumulate"      "1111 1011 110. .... .... .... 1... ...."
    "umaal"                "1111 1011 1110 .... .... .... 0110 ...."
};

pub const FPU: &[Class] = classes! {
    "add, multiply"        "1110 1110 0.1. .... .... 1010 ...0 ...."
    "accumulate"           "1110 1110 0.0. .... .... 1010 ...0 ...."
    "divide, fused"        "1110 1110 1... .... .... 1010 ...0 ...."
    "move immediate"       "1110 1110 1.11 .... .... 1010 0000 ...."
    "abs, neg, sqrt"       "1110 1110 1.11 000. .... 1010 .1.0 ...."
    "half precision"       "1110 1110 1.11 001. .... 1010 .1.0 ...."
    "compare"              "1110 1110 1.11 0100 .... 1010 .1.0 ...."
    "compare with zero"    "1110 1110 1.11 0101 .... 1010 .100 0000"
    "convert integers"     "1110 1110 1.11 1.0. .... 1010 .1.0 ...."
    "convert fixed point"  "1110 1110 1.11 1.1. .... 1010 .1.0 ...."
    "move one word"        "1110 1110 00.. .... .... 101. .001 0000"
    "move two words"       "1110 1100 010. .... .... 101. 00.1 ...."
    "vmrs"                 "1110 1110 1111 0001 1111 1010 0001 0000"
    "vldr, vstr"           "1110 1101 ..0. .... .... 101. .... ...."
    "vldm, vstm"           "1110 110. .... .... .... 101. 0000 ...."
};
