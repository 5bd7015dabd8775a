//! The names of codes, as people type them and as the disk format stores them.

use super::{Code, CodeError, MAX_COLUMNS, Shape, binary, product, quaternary, rank, xcode, xicode};

pub(crate) const CHOICES: &str = "xcode, xcode:W, xicode, xicode:W, scode:A,B, lexicode, hexacode, rm:R,M, mirror:N, \
                                  and C1*C2 of two of those or of parity:N, as in xcode:5*parity:3";

/// Every loss of three columns is checked whenever a code is built, which takes ever longer.
const MAX_XICODE_COLUMNS: usize = 24;

pub(super) fn parse(text: &str, columns: Option<usize>) -> Result<Code, CodeError> {
    let unknown = || CodeError::Unknown(text.to_owned());
    let lowered = text.to_lowercase().replace('×', "*");
    let factors: Vec<Factor> = lowered.split('*').map(Factor::parse).collect::<Option<_>>().ok_or_else(unknown)?;
    match &factors[..] {
        [only] => only.build(columns, text),
        [inner, outer] => {
            let share = |other: &Factor| columns?.checked_div(other.stated_columns()?);
            let inner_columns = share(outer);
            let outer_columns = share(inner);
            let inner = inner.build(inner_columns, text)?;
            let outer = outer.build(outer_columns, text)?;
            within(inner.columns() * outer.columns(), 3, &format!("{}*{}", inner.name(), outer.name()))?;
            Ok(Code::new(product::product(inner, outer)))
        }
        _ => Err(CodeError::Geometry(format!("{text:?} has {} factors, and a product takes two", factors.len()))),
    }
}

fn within(columns: usize, least: usize, name: &str) -> Result<usize, CodeError> {
    if (least..=MAX_COLUMNS).contains(&columns) {
        return Ok(columns);
    }
    Err(CodeError::Geometry(format!("{name} needs {least} to {MAX_COLUMNS} members, not {columns}")))
}

struct Factor {
    family: String,
    numbers: Vec<usize>,
}

impl Factor {
    fn parse(text: &str) -> Option<Factor> {
        let (family, numbers) =
            text.split_at(text.find(|c: char| c == ':' || c.is_ascii_digit()).unwrap_or(text.len()));
        let family = family.chars().filter(|&c| !c.is_whitespace() && !matches!(c, '-' | '_')).collect();
        let numbers = numbers.trim_start_matches(':').split(|c: char| c == ',' || c.is_whitespace());
        let numbers = numbers.filter(|n| !n.is_empty()).map(|n| n.parse::<u16>().ok().map(usize::from));
        Some(Factor { family, numbers: numbers.collect::<Option<_>>()? })
    }

    fn stated_columns(&self) -> Option<usize> {
        self.shape(None, "").ok().map(|shape| shape.columns)
    }

    fn build(&self, columns: Option<usize>, text: &str) -> Result<Code, CodeError> {
        let code = Code::new(self.shape(columns, text)?);
        rank::check(&code)?;
        Ok(code)
    }

    fn shape(&self, columns: Option<usize>, text: &str) -> Result<Shape, CodeError> {
        let family = self.family.as_str();
        let refuse = |why: String| Err(CodeError::Geometry(why));
        let width = |stated: &[usize], least: usize| match stated.first().copied().or(columns) {
            Some(columns) => within(columns, least, family),
            None => Err(CodeError::Geometry(format!("{family} needs a width here, as in {family}:5"))),
        };
        match (family, &self.numbers[..]) {
            ("xcode", stated @ ([] | [_])) => Ok(xcode::xcode(width(stated, 3)?)),
            ("xicode", stated @ ([] | [_])) => match width(stated, 4)? {
                columns @ ..=MAX_XICODE_COLUMNS => Ok(xicode::xicode(columns)),
                columns => refuse(format!("xicode:W takes a width of 4 to {MAX_XICODE_COLUMNS}, not {columns}")),
            },
            ("parity", stated @ ([] | [_])) => Ok(binary::parity(width(stated, 2)?)),
            ("mirror", stated @ ([] | [_])) => Ok(binary::mirror(width(stated, 2)?)),
            ("hexacode", [] | [6]) => Ok(quaternary::hexacode()),
            ("lexicode", stated @ ([] | [_])) => match width(stated, 3)? {
                6 => refuse("lexicode holds no more on 6 members than on 5: use xcode or hexacode".into()),
                columns @ 22.. => refuse(format!("lexicode takes 3 to 5 or 7 to 21 members, not {columns}")),
                columns => Ok(quaternary::lexicode(columns)),
            },
            ("scode", [a, b, stated @ ..]) if stated.len() < 2 => {
                let n = within(stated.first().copied().or(columns).unwrap_or(a + b), 3, family)?;
                if !(1..n).contains(a) || !(1..n).contains(b) {
                    return refuse(format!("scode on {n} members takes skews from 1 to {}, not {a},{b}", n - 1));
                }
                Ok(xcode::scode(*a, *b, n))
            }
            ("rm" | "reedmuller", &[order, variables]) => match variables {
                1..=6 if order < variables => Ok(binary::reed_muller(order as u32, variables as u32)),
                _ => refuse(format!("rm:R,M needs R below M, and M from 1 to 6, not {order},{variables}")),
            },
            _ => Err(CodeError::Unknown(text.to_owned())),
        }
    }
}
