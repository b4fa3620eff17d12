//! Row patterns on MySQL and MariaDB.

use holdback::StoreError;

use super::SYNTAX;
use super::catalog::{size, text};
use crate::rows::{Clock, Column, Decimal, Flavor, Kind, Source, json};
use crate::sql::{Catalog, Connection, Details, Param, Row, RowSyntax, Sets, Statement, literal};

pub(super) const ROWS: RowSyntax = RowSyntax {
    sets: Sets::Lists,
    lock: " FOR UPDATE",
    columns: |schema, name| Statement::new(COLUMNS, [schema, name].map(Param::Text)),
    details,
    read,
    bind,
};

/// Its first fields are those that [`text`] takes.
const COLUMNS: &str = "
    SELECT column_name, column_type, data_type, is_nullable = 'YES',
        character_maximum_length, character_octet_length, character_set_name, collation_name,
        numeric_precision, numeric_scale, datetime_precision, column_default, lower(extra),
        version() LIKE '%MariaDB%'
    FROM information_schema.columns
    WHERE table_schema = ? AND table_name = ? ORDER BY ordinal_position";

const PARENTS: &str = "
    SELECT DISTINCT referenced_table_schema, referenced_table_name FROM information_schema.key_column_usage
    WHERE table_schema = ? AND table_name = ? AND referenced_table_name IS NOT NULL ORDER BY 1, 2";

/// MariaDB's JSON is text with such a check.
const CHECKS: &str = "
    SELECT check_clause FROM information_schema.check_constraints WHERE constraint_schema = ? AND table_name = ?";

/// A `TIMESTAMP` is read and written in the session's zone, which the defaults of other columns depend on. So it
/// travels as the time since this one.
const EPOCH: &str = "CAST('1970-01-01' AS DATETIME(6))";

fn details(
    connection: &mut dyn Connection,
    catalog: &Catalog,
    rows: &[Row],
) -> Result<Details, StoreError> {
    let place = [&*catalog.schema, &catalog.name].map(Param::Text);
    let mut query = |sql| connection.query(&Statement::new(sql, place.clone()));
    let is_mariadb = rows.iter().any(|row| row.is_true(13));
    let (parents, checks) = (
        query(PARENTS)?,
        if is_mariadb {
            query(CHECKS)?
        } else {
            Vec::new()
        },
    );
    let column = |row: &Row| {
        let name = row.text(0);
        let is_json = checks
            .iter()
            .any(|it| it.text(0) == format!("json_valid({})", SYNTAX.quote(&name)));
        let kind = if is_json {
            Some(Kind::Json(Flavor::Text))
        } else {
            kind(row)
        };
        let default = default(row, kind.as_ref());
        let kind = match (kind, &default) {
            // An insert of 0 would take the next number.
            (Some(Kind::Integer { max, .. }), Source::Sequence) => {
                Some(Kind::Integer { min: 1, max })
            }
            (kind, _) => kind,
        };
        let known = catalog.columns.iter().find(|column| column.name == name);
        let is_text = matches!(kind, Some(Kind::Text { .. }));
        Column {
            type_name: row.text(1),
            cast: kind
                .as_ref()
                .map_or_else(String::new, |kind| cast(kind, row)),
            is_nullable: row.is_true(3),
            is_required: known.is_some_and(|it| it.is_required),
            default,
            merges_keys: known
                .and_then(|it| it.merges_keys.clone())
                .filter(|_| is_text),
            name,
            kind,
        }
    };
    Ok(Details {
        columns: rows.iter().map(column).collect(),
        parents: parents
            .iter()
            .map(|row| (row.text(0), row.text(1)))
            .collect(),
        unlisted_key: None,
        // ON DUPLICATE KEY would update whichever row collides in any index, also in one that is added later.
        hinders_upsert: true,
    })
}

fn kind(row: &Row) -> Option<Kind> {
    let (type_name, number) = (row.text(1), |at| row.integer(at).unwrap_or(0));
    let is_unsigned = type_name.contains("unsigned");
    let integer = |bits: u32| match is_unsigned {
        true => Kind::Integer {
            min: 0,
            max: u64::MAX >> (64 - bits),
        },
        false => Kind::signed(bits),
    };
    let time = |clock| Kind::Time {
        clock,
        digits: number(10) as u8,
    };
    Some(match &*row.text(2) {
        _ if type_name == "tinyint(1)" => Kind::Bool,
        "tinyint" => integer(8),
        "smallint" => integer(16),
        "mediumint" => integer(24),
        "int" => integer(32),
        "bigint" => integer(64),
        "decimal" => Kind::Decimal(Decimal {
            size: Some((number(8) as u32, number(9) as i32)),
            is_unsigned,
            ..Decimal::default()
        }),
        // With a size, they round in a way of their own.
        "float" | "double" if !type_name.contains('(') => Kind::Float {
            is_single: type_name.starts_with("float"),
        },
        name @ ("char" | "varchar" | "tinytext" | "text" | "mediumtext" | "longtext") => {
            Kind::Text {
                holds: text(row),
                is_padded: name == "char",
            }
        }
        name @ ("binary" | "varbinary" | "tinyblob" | "blob" | "mediumblob" | "longblob") => {
            Kind::Bytes {
                max_bytes: size(row, 5),
                is_padded: name == "binary",
            }
        }
        "uuid" => Kind::Uuid,
        "date" => time(Clock::Date),
        "time" => time(Clock::Time),
        "datetime" => time(Clock::Local),
        "timestamp" => time(Clock::Unix),
        "json" => Kind::Json(Flavor::Mysql),
        "enum" => Kind::Enum(labels(type_name.strip_prefix("enum(")?)),
        _ => return None,
    })
}

/// Takes `'a','b')`. A quote inside a label is doubled.
fn labels(list: &str) -> Vec<String> {
    let (mut labels, mut parts) = (Vec::<String>::new(), list.split('\''));
    while let (Some(between), Some(part)) = (parts.next(), parts.next()) {
        match labels.last_mut().filter(|_| between.is_empty()) {
            Some(label) => label.extend(["'", part]),
            None => labels.push(part.into()),
        }
    }
    labels.iter().map(|label| unescape(label)).collect()
}

fn unescape(text: &str) -> String {
    let unescape = |part: &str| {
        part.replace(r"\n", "\n")
            .replace(r"\r", "\r")
            .replace(r"\0", "\0")
    };
    Vec::from_iter(text.split(r"\\").map(unescape)).join(r"\")
}

/// MariaDB gives a default as SQL, and MySQL as its value.
fn default(row: &Row, kind: Option<&Kind>) -> Source {
    let (extra, written, is_mariadb) = (row.text(12), row.text(11), row.is_true(13));
    let value = match (written.strip_prefix("0x"), kind) {
        _ if is_mariadb => literal(&written, unescape),
        (Some(digits), Some(Kind::Bytes { .. })) => hex::decode(digits).ok(),
        _ => Some(written.clone().into()),
    };
    match (value, kind) {
        _ if extra.contains("auto_increment") => Source::Sequence,
        _ if extra.contains("default_generated") || extra.contains("on update") => Source::Computed,
        _ if extra.contains("generated") => Source::Generated,
        _ if row.bytes(11).is_none() || (is_mariadb && written == "NULL") => Source::Nowhere,
        // Its instant depends on the session's zone.
        (None, _)
        | (
            _,
            Some(Kind::Time {
                clock: Clock::Unix, ..
            }),
        ) => Source::Computed,
        (Some(value), Some(kind)) => Source::Constant(kind.read(&value)),
        (Some(_), None) => Source::Constant(json::NULL.into()),
    }
}

/// With the column's own type, a comparison is exact and uses the index.
fn cast(kind: &Kind, row: &Row) -> String {
    match kind {
        // MySQL would take the parameter for a signed integer.
        Kind::Integer { max: u64::MAX, .. } => "CAST(CAST(? AS DECIMAL(20)) AS UNSIGNED)".into(),
        Kind::Integer { .. } | Kind::Bool => "CAST(? AS SIGNED)".into(),
        Kind::Decimal(Decimal {
            size: Some((precision, scale)),
            ..
        }) => format!("CAST(? AS DECIMAL({precision}, {scale}))"),
        Kind::Text { .. } | Kind::Enum(_) => {
            format!(
                "CONVERT(? USING {}) COLLATE {}",
                SYNTAX.quote(&row.text(6)),
                SYNTAX.quote(&row.text(7))
            )
        }
        Kind::Float { .. } => "CAST(? AS DOUBLE)".into(),
        Kind::Bytes { .. } => "UNHEX(?)".into(),
        Kind::Uuid => "CAST(? AS UUID)".into(),
        Kind::Time {
            clock: Clock::Date, ..
        } => "CAST(? AS DATE)".into(),
        // MySQL would take a parameter such as 00:04:10 for a date.
        Kind::Time {
            clock: Clock::Time, ..
        } => "CAST(CAST(concat('1970-01-01 ', ?) AS DATETIME(6)) AS TIME(6))".into(),
        Kind::Time {
            clock: Clock::Local,
            ..
        } => "CAST(? AS DATETIME(6))".into(),
        Kind::Time { .. } => {
            format!(
                "from_unixtime(timestampdiff(MICROSECOND, {EPOCH}, CAST(? AS DATETIME(6))) * 0.000001)"
            )
        }
        _ => "?".into(),
    }
}

fn read(kind: &Kind, column: &str) -> String {
    match kind {
        Kind::Float { .. } | Kind::Bytes { .. } | Kind::Text { .. } => column.into(),
        Kind::Time {
            clock: Clock::Unix, ..
        } => {
            format!(
                "concat(timestampadd(MICROSECOND, unix_timestamp({column}) * 1000000, {EPOCH}), 'Z')"
            )
        }
        _ => format!("CAST({column} AS CHAR)"),
    }
}

fn bind<'a>(kind: &Kind, cell: Option<&'a str>) -> Param<'a> {
    match kind {
        Kind::Integer { .. } if let Some(Ok(integer)) = cell.map(str::parse) => {
            Param::Integer(Some(integer))
        }
        Kind::Bool => Param::Integer(cell.map(|it| (it == "true").into())),
        Kind::Float { is_single } => {
            Param::Float(cell.and_then(|it| Kind::float_of(it, *is_single)))
        }
        Kind::Bytes { .. } => Param::String(cell.map(|it| hex::encode(kind.text_of(it)).into())),
        Kind::Time { .. } => {
            Param::String(cell.map(|it| it.trim_matches(['"', 'Z']).replace('T', " ").into()))
        }
        _ => Param::String(cell.map(|it| kind.string_of(it))),
    }
}
