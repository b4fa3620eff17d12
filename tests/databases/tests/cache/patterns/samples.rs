//! Random values for each type of column, as JSON, in tidy and untidy forms.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use fastrand::Rng;

#[derive(Clone, Copy, Debug)]
pub enum Type {
    Integer(i128, i128),
    /// With up to so many digits before the point and behind it.
    Decimal(usize, usize),
    Single,
    Double,
    Bool,
    Text(usize),
    Bytes(usize),
    Uuid,
    ObjectId,
    Date,
    Time,
    Local,
    Zoned,
    Json,
    /// Of [`LABELS`].
    Enum,
    Array(&'static Type),
}

pub const LABELS: [&str; 3] = ["new", "it's", "x y"];
const CHARS: &str = "aZ09 ,'\"\\%_?$;{}()/é€😀\n\t";

impl Type {
    pub const fn signed(bits: u32) -> Self {
        Self::Integer(-(1 << (bits - 1)), (1 << (bits - 1)) - 1)
    }

    pub fn sample(self, rng: &mut Rng) -> String {
        let digits = |rng: &mut Rng, count| String::from_iter((0..count).map(|_| rng.digit(10)));
        let hex = |rng: &mut Rng, count| {
            String::from_iter(
                (0..count).map(|_| char::from(rng.choice(*b"0123456789abcDEF").unwrap())),
            )
        };
        let date = |rng: &mut Rng| {
            format!(
                "{}-{:02}-{:02}",
                rng.u32(1971..2037),
                rng.u32(1..=12),
                rng.u32(1..=28)
            )
        };
        let time = |rng: &mut Rng| {
            let fraction = rng
                .choice(["", ".5", ".120", ".000001", ".1234565", ".999999999"])
                .unwrap();
            format!(
                "{:02}:{:02}:{:02}{fraction}",
                rng.u32(..23),
                rng.u32(..60),
                rng.u32(..60)
            )
        };
        let text = match self {
            Self::Integer(min, max) => {
                let choices = [min, max, 0, rng.i128(min..=max), rng.i128(0..100)];
                return rng.choice(choices).unwrap().to_string();
            }
            Self::Decimal(whole, fraction) => {
                let (whole, fraction) = (rng.usize(..whole), rng.usize(1..=fraction));
                let sign = if rng.bool() { "-" } else { "" };
                let number = format!(
                    "{sign}{}{}.{}",
                    rng.u32(1..9),
                    digits(rng, whole),
                    digits(rng, fraction)
                );
                return rng
                    .choice([&*number, &*number, &*number, "0", "-0.0", "1e2", "0.005"])
                    .unwrap()
                    .into();
            }
            Self::Single => {
                return format!("{:e}", (rng.f32() - 0.5) * 10_f32.powi(rng.i32(-30..30)));
            }
            Self::Double => {
                return format!("{:e}", (rng.f64() - 0.5) * 10_f64.powi(rng.i32(-30..30)));
            }
            Self::Bool => return rng.bool().to_string(),
            Self::Json => return document(rng, 3),
            Self::Array(element) => {
                let one = |rng: &mut Rng| {
                    if rng.u8(..8) == 0 {
                        "null".into()
                    } else {
                        element.sample(rng)
                    }
                };
                return format!(
                    "[{}]",
                    Vec::from_iter((0..rng.usize(..4)).map(|_| one(rng))).join(", ")
                );
            }
            Self::Text(_) if rng.u8(..6) == 0 => rng
                .choice(["NULL", "007", "1e3", "true", ""])
                .unwrap()
                .into(),
            Self::Text(most) => {
                let chars = Vec::from_iter(CHARS.chars());
                (0..rng.usize(..=most))
                    .map(|_| rng.choice(&chars).unwrap())
                    .collect()
            }
            Self::Bytes(most) => {
                BASE64.encode(Vec::from_iter((0..rng.usize(..=most)).map(|_| rng.u8(..))))
            }
            Self::Uuid => format!(
                "{}-{}-4{}-a{}-{}",
                hex(rng, 8),
                hex(rng, 4),
                hex(rng, 3),
                hex(rng, 3),
                hex(rng, 12)
            ),
            Self::ObjectId => hex(rng, 24),
            Self::Date => date(rng),
            Self::Time => time(rng),
            Self::Local => format!(
                "{}{}{}",
                date(rng),
                rng.choice(['T', ' ']).unwrap(),
                time(rng)
            ),
            Self::Zoned => format!(
                "{}T{}{}",
                date(rng),
                time(rng),
                rng.choice(["Z", "+05:30", "-08:00"]).unwrap()
            ),
            Self::Enum => rng.choice(LABELS).unwrap().into(),
        };
        serde_json::to_string(&text).unwrap()
    }
}

fn document(rng: &mut Rng, depth: u8) -> String {
    let mut names = ["b", "a", "ab", "é", "x y", "1"];
    rng.shuffle(&mut names);
    let names = &names[..rng.usize(..4)];
    match rng.u8(..if depth == 0 { 5 } else { 9 }) {
        0 => rng
            .choice([
                "true",
                "false",
                "0.25",
                "1.50",
                "1e2",
                "3.0",
                r#""\u00e9\/""#,
            ])
            .unwrap()
            .into(),
        1 => Type::signed(40).sample(rng),
        2 => Type::Decimal(4, 4).sample(rng),
        3 | 4 => Type::Text(8).sample(rng),
        5 => format!(
            "[null{}]",
            String::from_iter(
                names
                    .iter()
                    .map(|_| ", ".to_owned() + &document(rng, depth - 1))
            )
        ),
        _ => {
            let members = names
                .iter()
                .map(|name| format!("\"{name}\": {}", document(rng, depth - 1)));
            format!("{{ {} }}", Vec::from_iter(members).join(", "))
        }
    }
}

/// An object with a member `c0`, `c1` and so on for each type. Some are null, and some are left out.
pub fn row(rng: &mut Rng, types: impl IntoIterator<Item = Type>) -> String {
    let mut members = Vec::new();
    for (at, kind) in types.into_iter().enumerate() {
        match rng.u8(..10) {
            0 => {}
            1 => members.push(format!("\"c{at}\": null")),
            _ => members.push(format!("\"c{at}\": {}", kind.sample(rng))),
        }
    }
    rng.shuffle(&mut members);
    format!("{{{}}}", members.join(", "))
}
