//! Published parsers of text and of packets.

use nom::Parser as _;
use serde::Deserialize;
use smoltcp::wire;
use wcett_runtime::deadline;
use winnow::Parser as _;

use crate::AMPLE;

#[derive(Deserialize)]
pub struct Setting {
    pub id: u8,
    pub on: bool,
    pub level: i16,
}

#[derive(Default)]
struct Counter(u32);

impl utf8parse::Receiver for Counter {
    fn codepoint(&mut self, character: char) {
        self.0 ^= u32::from(character);
    }

    fn invalid_sequence(&mut self) {
        self.0 += 1;
    }
}

#[deadline(cycles = AMPLE, max_len(bytes = 32))]
pub fn httparse_request(bytes: &[u8]) -> bool {
    let mut headers = [httparse::EMPTY_HEADER; 2];
    httparse::Request::new(&mut headers).parse(bytes).is_ok()
}

#[deadline(cycles = AMPLE, max_len(bytes = 24))]
pub fn httparse_chunk_size(bytes: &[u8]) -> bool {
    httparse::parse_chunk_size(bytes).is_ok()
}

#[deadline(cycles = AMPLE, max_len(bytes = 32))]
pub fn json_setting(bytes: &[u8]) -> Option<Setting> {
    Some(serde_json_core::from_slice(bytes).ok()?.0)
}

#[deadline(cycles = AMPLE, max_len(bytes = 24))]
pub fn cbor_skip(bytes: &[u8]) -> bool {
    minicbor::Decoder::new(bytes).skip().is_ok()
}

#[deadline(cycles = AMPLE, max_len(bytes = 24))]
pub fn cbor_tuple(bytes: &[u8]) -> Option<(u32, i16, bool)> {
    minicbor::decode(bytes).ok()
}

#[deadline(cycles = AMPLE, max_len(bytes = 32))]
pub fn postcard_message(bytes: &[u8]) -> Option<(u32, &str, Option<i16>)> {
    postcard::from_bytes(bytes).ok()
}

#[deadline(cycles = AMPLE, max_len(bytes = 24))]
pub fn nom_numbers(bytes: &[u8]) -> Option<u32> {
    use nom::character::complete::{char, u16};
    let number = nom::sequence::terminated(u16::<_, ()>, char(','));
    let mut sum = nom::multi::fold_many0(number, || 0, |sum, number| sum + u32::from(number));
    Some(sum.parse(bytes).ok()?.1)
}

#[deadline(cycles = AMPLE, max_len(bytes = 24))]
pub fn winnow_command(mut bytes: &[u8]) -> Option<(usize, usize)> {
    let run = |first: u8, last: u8| {
        winnow::token::take_while::<_, _, winnow::error::EmptyError>(1.., first..=last)
    };
    let (name, _, digits) = (run(b'A', b'Z'), b'=', run(b'0', b'9'))
        .parse_next(&mut bytes)
        .ok()?;
    Some((name.len(), digits.len()))
}

#[deadline(cycles = AMPLE, max_len(bytes = 32))]
pub fn at_response(bytes: &[u8]) -> Option<(i32, i32)> {
    at_commands::parser::CommandParser::parse(bytes)
        .expect_identifier(b"+CSQ:")
        .expect_int_parameter()
        .expect_int_parameter()
        .expect_identifier(b"\r\nOK")
        .finish()
        .ok()
}

#[deadline(cycles = AMPLE, max_len(bytes = 24))]
pub fn nmea_sentence(bytes: &[u8]) -> usize {
    nmea0183::Parser::new()
        .parse_from_bytes(bytes)
        .flatten()
        .count()
}

#[cfg(feature = "mqttrs")]
#[deadline(cycles = AMPLE, max_len(bytes = 24))]
pub fn mqtt_packet(bytes: &[u8]) -> bool {
    mqttrs::decode_slice(bytes).is_ok()
}

#[deadline(cycles = AMPLE, max_len(bytes = 16))]
pub fn midi_message(bytes: &[u8]) -> bool {
    wmidi::MidiMessage::try_from(bytes).is_ok()
}

#[deadline(cycles = AMPLE, max_len(bytes = 24))]
pub fn midi_track(bytes: &[u8]) -> usize {
    midly::EventIter::new(bytes).flatten().count()
}

#[deadline(cycles = AMPLE, max_len(bytes = 64))]
pub fn ipv4_header(bytes: &[u8]) -> Option<usize> {
    let packet = wire::Ipv4Packet::new_checked(bytes).ok()?;
    Some(
        wire::Ipv4Repr::parse(&packet, &Default::default())
            .ok()?
            .payload_len,
    )
}

#[deadline(cycles = AMPLE, max_len(bytes = 40))]
pub fn tcp_header(bytes: &[u8]) -> Option<u16> {
    let address = wire::IpAddress::v4(10, 0, 0, 1);
    let packet = wire::TcpPacket::new_checked(bytes).ok()?;
    wire::TcpRepr::parse(&packet, &address, &address, &Default::default())
        .ok()?
        .max_seg_size
}

#[deadline(cycles = AMPLE, max_len(bytes = 48))]
pub fn uuid_parse(bytes: &[u8]) -> Option<u128> {
    Some(uuid::Uuid::try_parse_ascii(bytes).ok()?.as_u128())
}

#[deadline(cycles = AMPLE, max_len(text = 32))]
pub fn chrono_timestamp(text: &str) -> Option<i64> {
    Some(chrono::DateTime::parse_from_rfc3339(text).ok()?.timestamp())
}

#[deadline(cycles = AMPLE, max_len(bytes = 16))]
pub fn atoi_i32(bytes: &[u8]) -> Option<i32> {
    atoi::atoi(bytes)
}

#[deadline(cycles = AMPLE, max_len(bytes = 16))]
pub fn btoi_hexadecimal(bytes: &[u8]) -> Option<u32> {
    btoi::btou_radix(bytes, 16).ok()
}

#[deadline(cycles = AMPLE, max_len(text = 16))]
pub fn fixed_parse(text: &str) -> Option<i32> {
    Some(text.parse::<fixed::types::I16F16>().ok()?.to_bits())
}

#[deadline(cycles = AMPLE, max_len(bytes = 32))]
pub fn utf8_by_bytes(bytes: &[u8]) -> u32 {
    let mut parser = utf8parse::Parser::new();
    let mut counter = Counter::default();
    bytes
        .iter()
        .for_each(|&byte| parser.advance(&mut counter, byte));
    counter.0
}
