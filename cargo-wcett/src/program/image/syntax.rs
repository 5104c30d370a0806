//! Values as Rust source: printed so that they can be pasted, and parsed back.

use quote::ToTokens;
use syn::{Expr, Lit, UnOp};

use super::shape::{Scalar, ScalarKind, Shape, Style};

type Parsed<T = ()> = Result<T, String>;

fn number(bytes: &[u8], size: u32) -> u128 {
    Scalar::new(0, size, ScalarKind::Unsigned).read(bytes)
}

/// `bytes` starts with a value of this shape.
pub fn print_value(shape: &Shape, bytes: &[u8]) -> String {
    let list = |element: &Shape, count: u32, bytes: &[u8]| {
        let items: Vec<String> = (0..count)
            .map(|index| print_value(element, &bytes[(index * element.size()) as usize..]))
            .collect();
        // `[x; n]` needs `Copy`, which only a scalar is known to be.
        let repeats = items.len() > 4
            && matches!(element, Shape::Scalar { .. })
            && items.iter().all(|item| *item == items[0]);
        if repeats {
            format!("[{}; {count}]", items[0])
        } else {
            format!("[{}]", items.join(", "))
        }
    };
    let borrow = |mutable: bool| if mutable { "&mut " } else { "&" };
    let length = |capacity: u32| (number(bytes, 4) as u32).min(capacity);
    match shape {
        Shape::Scalar { kind, size } => print_scalar(*kind, *size, number(bytes, *size)),
        Shape::NonZero(inner) => format!(
            "core::num::NonZero::new({}).unwrap()",
            print_value(inner, bytes)
        ),
        Shape::Borrowable(cell) => print_value(cell, bytes),
        Shape::Array { length, element } => list(element, *length, bytes),
        Shape::Reference {
            mutable, referent, ..
        } => format!("{}{}", borrow(*mutable), print_value(referent, bytes)),
        Shape::Slice {
            mutable,
            capacity,
            element,
            ..
        } => {
            format!(
                "{}{}",
                borrow(*mutable),
                list(element, length(*capacity), &bytes[4..])
            )
        }
        Shape::Str { capacity } => format!(
            "{:?}",
            String::from_utf8_lossy(&bytes[4..][..length(*capacity) as usize])
        ),
        Shape::Record {
            name,
            style,
            fields,
        } => {
            let mut rest = bytes;
            let mut print_field = |(label, field): &(String, Shape)| {
                let value = print_value(field, rest);
                rest = &rest[field.size() as usize..];
                if *style == Style::Named {
                    format!("{label}: {value}")
                } else {
                    value
                }
            };
            let items = fields
                .iter()
                .map(&mut print_field)
                .collect::<Vec<String>>()
                .join(", ");
            match style {
                Style::Unit => name.clone(),
                Style::Tuple if name.is_empty() && fields.len() == 1 => format!("({items},)"),
                Style::Tuple | Style::Call => format!("{name}({items})"),
                Style::Named => format!("{name} {{ {items} }}"),
            }
        }
        Shape::Enum(variants) => {
            let chosen =
                (number(bytes, Shape::tag_size(variants)) as usize).min(variants.len() - 1);
            print_value(
                &variants[chosen],
                &bytes[variant_offset(variants, chosen)..],
            )
        }
    }
}

fn variant_offset(variants: &[Shape], chosen: usize) -> usize {
    (Shape::tag_size(variants) + variants[..chosen].iter().map(Shape::size).sum::<u32>()) as usize
}

fn print_scalar(kind: ScalarKind, size: u32, value: u128) -> String {
    let unused = 128 - 8 * size;
    match kind {
        ScalarKind::Unsigned | ScalarKind::Text => value.to_string(),
        ScalarKind::Signed => ((value << unused) as i128 >> unused).to_string(),
        ScalarKind::Bool => (value != 0).to_string(),
        ScalarKind::Char => format!("{:?}", char::from_u32(value as u32).unwrap_or_default()),
        ScalarKind::Float => {
            let text = if size == 4 {
                format!("{:?}", f32::from_bits(value as u32))
            } else {
                format!("{:?}", f64::from_bits(value as u64))
            };
            match text.as_str() {
                "NaN" => format!("f{}::from_bits({value:#x})", 8 * size),
                "inf" => format!("f{}::INFINITY", 8 * size),
                "-inf" => format!("f{}::NEG_INFINITY", 8 * size),
                _ => text,
            }
        }
    }
}

/// Writes the value that `expression` denotes at the start of `bytes`. A leading `&` is optional.
pub fn parse_value(shape: &Shape, expression: &Expr, bytes: &mut [u8]) -> Parsed {
    let expected =
        |what: &str| format!("expected {what}, found `{}`", expression.to_token_stream());
    match (shape, expression) {
        (Shape::Record { name, fields, .. }, Expr::Paren(_))
            if name.is_empty() && fields.len() == 1 =>
        {
            Err(expected("`(value,)`"))
        }
        (_, Expr::Paren(inner)) => parse_value(shape, &inner.expr, bytes),
        (Shape::Reference { referent, .. }, Expr::Reference(inner)) => {
            parse_value(referent, &inner.expr, bytes)
        }
        (Shape::Reference { referent, .. } | Shape::Borrowable(referent), _) => {
            parse_value(referent, expression, bytes)
        }
        (Shape::Slice { .. }, Expr::Reference(inner)) => parse_value(shape, &inner.expr, bytes),
        (Shape::Scalar { kind, size }, _) => {
            let value = parse_scalar(*kind, *size, expression)
                .ok_or_else(|| expected(&scalar_name(*kind, *size)))?;
            Scalar::new(0, *size, *kind).write(bytes, value);
            Ok(())
        }
        (Shape::NonZero(_), Expr::MethodCall(call)) => parse_value(shape, &call.receiver, bytes),
        (Shape::NonZero(inner), Expr::Call(call)) if call.args.len() == 1 => {
            parse_value(inner, &call.args[0], bytes)
        }
        (Shape::NonZero(inner), _) => parse_value(inner, expression, bytes),
        (Shape::Array { length, element }, _) => match elements(expression, *length) {
            Some(items) if items.len() == *length as usize => {
                parse_elements(element, &items, bytes)
            }
            _ => Err(expected(&format!("an array of {length} elements"))),
        },
        (
            Shape::Slice {
                capacity, element, ..
            },
            _,
        ) => {
            let items = elements(expression, *capacity)
                .ok_or_else(|| expected(&format!("a slice of at most {capacity} elements")))?;
            bytes[..4].copy_from_slice(&(items.len() as u32).to_le_bytes());
            parse_elements(element, &items, &mut bytes[4..])
        }
        (
            Shape::Str { capacity },
            Expr::Lit(syn::ExprLit {
                lit: Lit::Str(text),
                ..
            }),
        ) if text.value().len() <= *capacity as usize => {
            let text = text.value();
            bytes[..4].copy_from_slice(&(text.len() as u32).to_le_bytes());
            bytes[4..][..text.len()].copy_from_slice(text.as_bytes());
            Ok(())
        }
        (Shape::Str { capacity }, _) => {
            Err(expected(&format!("a string of at most {capacity} bytes")))
        }
        (Shape::Record { fields, .. }, _) => {
            let values = field_values(fields, expression)
                .ok_or_else(|| expected(&format!("a value like `{}`", example(shape))))?;
            let mut offset = 0;
            for ((_, field), value) in fields.iter().zip(values) {
                parse_value(field, value, &mut bytes[offset..])?;
                offset += field.size() as usize;
            }
            Ok(())
        }
        (Shape::Enum(variants), _) => {
            let written = last_segment(expression);
            let is_written = |variant: &Shape| match variant {
                Shape::Record { name, .. } => name.rsplit("::").next() == written.as_deref(),
                _ => false,
            };
            let chosen = variants
                .iter()
                .position(is_written)
                .ok_or_else(|| expected(&format!("a variant such as `{}`", example(shape))))?;
            Scalar::new(0, Shape::tag_size(variants), ScalarKind::Unsigned)
                .write(bytes, chosen as u128);
            parse_value(
                &variants[chosen],
                expression,
                &mut bytes[variant_offset(variants, chosen)..],
            )
        }
    }
}

fn example(shape: &Shape) -> String {
    print_value(shape, &vec![0; shape.size() as usize])
}

fn scalar_name(kind: ScalarKind, size: u32) -> String {
    match kind {
        ScalarKind::Unsigned | ScalarKind::Text => format!("a u{}", 8 * size),
        ScalarKind::Signed => format!("an i{}", 8 * size),
        ScalarKind::Float => format!("an f{}", 8 * size),
        ScalarKind::Bool => "`true` or `false`".into(),
        ScalarKind::Char => "a char".into(),
    }
}

fn last_segment(expression: &Expr) -> Option<String> {
    let path = match expression {
        Expr::Call(call) => return last_segment(&call.func),
        Expr::Path(path) => &path.path,
        Expr::Struct(record) => &record.path,
        _ => return None,
    };
    Some(path.segments.last()?.ident.to_string())
}

fn field_values<'a>(fields: &[(String, Shape)], expression: &'a Expr) -> Option<Vec<&'a Expr>> {
    let values: Vec<&Expr> = match expression {
        Expr::Tuple(tuple) => tuple.elems.iter().collect(),
        Expr::Call(call) => call.args.iter().collect(),
        Expr::Path(_) => Vec::new(),
        Expr::Struct(record) if record.fields.len() == fields.len() => {
            let named = |label: &str| {
                record
                    .fields
                    .iter()
                    .find(|field| field.member.to_token_stream().to_string() == label)
            };
            fields
                .iter()
                .map(|(label, _)| named(label).map(|field| &field.expr))
                .collect::<Option<_>>()?
        }
        _ => return None,
    };
    (values.len() == fields.len()).then_some(values)
}

/// The elements of an array expression or byte string, if there are at most `most`.
fn elements(expression: &Expr, most: u32) -> Option<Vec<Expr>> {
    let items: Vec<Expr> = match expression {
        Expr::Array(array) => array.elems.iter().cloned().collect(),
        Expr::Repeat(repeat) => {
            let count = parse_scalar(ScalarKind::Unsigned, 4, &repeat.len)
                .filter(|&count| count <= most.into())?;
            vec![(*repeat.expr).clone(); count as usize]
        }
        Expr::Lit(syn::ExprLit {
            lit: Lit::ByteStr(text),
            ..
        }) => text
            .value()
            .iter()
            .map(|byte| syn::parse_quote!(#byte))
            .collect(),
        Expr::Unary(syn::ExprUnary {
            op: UnOp::Deref(_),
            expr,
            ..
        }) => return elements(expr, most),
        _ => return None,
    };
    (items.len() <= most as usize).then_some(items)
}

fn parse_elements(element: &Shape, items: &[Expr], bytes: &mut [u8]) -> Parsed {
    items.iter().enumerate().try_for_each(|(index, item)| {
        parse_value(element, item, &mut bytes[index * element.size() as usize..])
    })
}

/// The value's bits.
fn parse_scalar(kind: ScalarKind, size: u32, expression: &Expr) -> Option<u128> {
    let all = u128::MAX >> (128 - 8 * size);
    let sign = 1u128 << (8 * size - 1);
    let (negative, expression) = match expression {
        Expr::Unary(syn::ExprUnary {
            op: UnOp::Neg(_),
            expr,
            ..
        }) => (true, &**expr),
        other => (false, other),
    };
    let float = |digits: &str| {
        let bits = if size == 4 {
            digits.parse::<f32>().ok()?.to_bits().into()
        } else {
            digits.parse::<f64>().ok()?.to_bits().into()
        };
        Some(if negative { bits ^ sign } else { bits })
    };
    let magnitude: u128 = match (kind, expression) {
        (ScalarKind::Float, Expr::Call(call))
            if !negative && last_segment(expression)? == "from_bits" =>
        {
            return parse_scalar(ScalarKind::Unsigned, size, call.args.first()?);
        }
        (ScalarKind::Float, Expr::Path(_)) => {
            return float(match (last_segment(expression)?.as_str(), size) {
                ("INFINITY", _) => "inf",
                ("NEG_INFINITY", _) => "-inf",
                ("NAN", _) => "NaN",
                ("MAX", 4) => "3.4028235e38",
                ("MIN", 4) => "-3.4028235e38",
                ("MAX", _) => "1.7976931348623157e308",
                ("MIN", _) => "-1.7976931348623157e308",
                _ => return None,
            });
        }
        (ScalarKind::Signed | ScalarKind::Unsigned, Expr::Path(path)) if !negative => {
            let own = format!(
                "{}{}",
                if kind == ScalarKind::Signed { "i" } else { "u" },
                8 * size
            );
            let written = path
                .path
                .segments
                .first()?
                .ident
                .to_string()
                .replace("size", "32");
            let shift = if kind == ScalarKind::Signed { sign } else { 0 };
            return match last_segment(expression)?.as_str() {
                "MAX" if written == own => Some(all ^ shift),
                "MIN" if written == own => Some(shift),
                _ => None,
            };
        }
        (_, Expr::Lit(literal)) => match (kind, &literal.lit) {
            (ScalarKind::Float, Lit::Float(value)) => return float(value.base10_digits()),
            (ScalarKind::Float, Lit::Int(value)) => return float(value.base10_digits()),
            (ScalarKind::Bool, Lit::Bool(value)) => value.value.into(),
            (ScalarKind::Char, Lit::Char(value)) => value.value().into(),
            (ScalarKind::Unsigned, Lit::Byte(value)) => value.value().into(),
            (ScalarKind::Signed | ScalarKind::Unsigned, Lit::Int(value)) => {
                value.base10_parse().ok()?
            }
            _ => return None,
        },
        _ => return None,
    };
    match kind {
        ScalarKind::Signed if negative => {
            (magnitude <= sign).then(|| magnitude.wrapping_neg() & all)
        }
        ScalarKind::Signed => (magnitude < sign).then_some(magnitude),
        _ => (!negative && magnitude <= all).then_some(magnitude),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn scalar(kind: ScalarKind, size: u32) -> Shape {
        Shape::Scalar { kind, size }
    }

    fn parse(shape: &Shape, text: &str) -> Parsed<Vec<u8>> {
        let mut bytes = vec![0; shape.size() as usize];
        parse_value(shape, &syn::parse_str(text).unwrap(), &mut bytes).map(|()| bytes)
    }

    #[test]
    fn printed_numbers_parse_back_to_the_same_bits() {
        let mut random = fastrand::Rng::with_seed(1);
        for (kind, size) in [
            (ScalarKind::Signed, 1),
            (ScalarKind::Signed, 16),
            (ScalarKind::Unsigned, 8),
            (ScalarKind::Float, 4),
            (ScalarKind::Float, 8),
        ] {
            for _ in 0..2000 {
                let bytes: Vec<u8> = (0..size)
                    .map(|_| [0, 0xFF, 0x80, 0x7F, random.u8(..)][random.usize(..5)])
                    .collect();
                let shape = scalar(kind, size);
                assert_eq!(parse(&shape, &print_value(&shape, &bytes)), Ok(bytes));
            }
        }
    }

    #[test]
    fn values_out_of_range_are_refused() {
        assert_eq!(
            parse(&scalar(ScalarKind::Signed, 1), "-128"),
            Ok(vec![0x80])
        );
        for text in ["128", "-129", "1.5", "true", "u8::MAX"] {
            assert!(
                parse(&scalar(ScalarKind::Signed, 1), text)
                    .unwrap_err()
                    .starts_with("expected an i8"),
                "{text}"
            );
        }
        let slice = Shape::Slice {
            type_hint: Default::default(),
            mutable: false,
            alignment: 1,
            size: Some(1),
            capacity: 2,
            element: Box::new(scalar(ScalarKind::Unsigned, 1)),
        };
        assert_eq!(parse(&slice, "b\"a\""), Ok(vec![1, 0, 0, 0, b'a', 0]));
        assert!(parse(&slice, "&[0; 4000000000]").is_err());
    }
}
