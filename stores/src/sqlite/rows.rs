//! Row patterns on SQLite. A column's declared type says what it holds, as it does to the programs that use it.

use holdback::StoreError;

use crate::rows::{Clock, Column, Decimal, Flavor, Kind, Source, json};
use crate::sql::{Catalog, Connection, Details, Param, Row, RowSyntax, Sets, Statement, literal};

pub(super) const ROWS: RowSyntax = RowSyntax {
    sets: Sets::None,
    // The transaction has the whole database.
    lock: "",
    columns: |_, name| Statement::new(COLUMNS, [Param::Text(name)]),
    details,
    read: |_, column| column.into(),
    bind,
};

const COLUMNS: &str = "
    SELECT name, upper(type), NOT \"notnull\", dflt_value, hidden,
        pk AND upper(type) = 'INTEGER' AND (SELECT count(*) FROM pragma_table_info(?1) WHERE pk) = 1
    FROM pragma_table_xinfo(?1)";

const PARENTS: &str = "
    SELECT DISTINCT list.name FROM pragma_foreign_key_list(?1) AS key, pragma_table_list(key.\"table\") AS list
    ORDER BY 1";

fn details(
    connection: &mut dyn Connection,
    catalog: &Catalog,
    columns: &[Row],
) -> Result<Details, StoreError> {
    let parents = connection.query(&Statement::new(PARENTS, [Param::Text(&catalog.name)]))?;
    Ok(Details {
        columns: columns.iter().map(column).collect(),
        parents: parents
            .iter()
            .map(|row| (catalog.schema.clone(), row.text(0)))
            .collect(),
        unlisted_key: columns
            .iter()
            .find(|row| row.is_true(5))
            .map(|row| row.text(0)),
        hinders_upsert: catalog.replaces_rows,
    })
}

fn column(row: &Row) -> Column {
    let (type_name, written) = (row.text(1), row.text(3));
    let kind = kind(&type_name);
    let default = match (literal(&written, str::to_owned), &kind) {
        _ if row.is_true(4) => Source::Generated,
        _ if row.is_true(5) => Source::Sequence,
        _ if written.is_empty() || written.eq_ignore_ascii_case("NULL") => Source::Nowhere,
        (Some(text), Some(kind)) => Source::Constant(kind.read(&text)),
        (Some(_), None) => Source::Constant(json::NULL.into()),
        (None, _) => Source::Computed,
    };
    Column {
        name: row.text(0),
        cast: if matches!(kind, Some(Kind::Text { .. })) {
            "? COLLATE BINARY"
        } else {
            "?"
        }
        .into(),
        is_nullable: row.is_true(2),
        is_required: !row.is_true(2) && default == Source::Nowhere,
        merges_keys: None,
        type_name,
        kind,
        default,
    }
}

/// Its first rules are those of affinity, in their order.
fn kind(type_name: &str) -> Option<Kind> {
    let has = |parts: &[&str]| parts.iter().any(|part| type_name.contains(part));
    let (name, size) = type_name.split_once('(').unwrap_or((type_name, ""));
    let mut size = size
        .split([',', ')'])
        .map_while(|it| it.trim().parse::<u16>().ok());
    let time = |clock| Kind::Time { clock, digits: 9 };
    Some(match name.trim() {
        _ if has(&["INT"]) => Kind::signed(64),
        _ if has(&["CHAR", "CLOB", "TEXT"]) => Kind::TEXT,
        _ if has(&["BLOB"]) => Kind::BYTES,
        _ if has(&["REAL", "FLOA", "DOUB"]) => Kind::Float { is_single: false },
        "NUMERIC" | "DECIMAL" => Kind::Decimal(Decimal {
            size: size
                .next()
                .map(|digits| (digits.into(), size.next().unwrap_or(0).into())),
            ..Decimal::SQLITE
        }),
        "BOOL" | "BOOLEAN" => Kind::Bool,
        "UUID" => Kind::Uuid,
        "JSON" => Kind::Json(Flavor::Sqlite),
        "DATE" => time(Clock::Date),
        "TIME" => time(Clock::Time),
        "DATETIME" | "TIMESTAMP" => time(Clock::Local),
        "TIMESTAMPTZ" | "TIMESTAMP WITH TIME ZONE" => time(Clock::Utc),
        _ => return None,
    })
}

fn bind<'a>(kind: &Kind, cell: Option<&'a str>) -> Param<'a> {
    let Some(cell) = cell else {
        return Param::Integer(None);
    };
    match (kind, cell.parse::<i64>(), cell.parse::<f64>()) {
        (Kind::Bool, ..) => Param::Integer(Some((cell == "true").into())),
        (Kind::Bytes { .. }, ..) => Param::Blob(Some(kind.text_of(cell).into())),
        // As SQLite's own functions write it, so that the two sort together.
        (Kind::Time { .. }, ..) => {
            Param::String(Some(cell.trim_matches('"').replace('T', " ").into()))
        }
        (_, Ok(integer), _) => Param::Integer(Some(integer)),
        // Its own parser may miss the last digit.
        (_, _, Ok(float)) if json::is_number(cell) => match (kind, cell.split_once('.')) {
            (Kind::Decimal(_), Some((whole, zeros)))
                if zeros.bytes().all(|it| it == b'0')
                    && let Ok(whole) = whole.parse() =>
            {
                Param::Integer(Some(whole))
            }
            _ => Param::Float(Some(float)),
        },
        _ => Param::String(Some(kind.string_of(cell))),
    }
}
