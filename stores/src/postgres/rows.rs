//! Row patterns on PostgreSQL. No form in which a value travels depends on a setting of the session.

use holdback::StoreError;

use super::SYNTAX;
use crate::capacity::{Capacity, Form};
use crate::rows::{Clock, Column, Decimal, Flavor, Kind, Source, json};
use crate::sql::{Catalog, Connection, Details, Param, Row, RowSyntax, Sets, Statement};

pub(super) const ROWS: RowSyntax = RowSyntax {
    sets: Sets::Arrays,
    // Others may still insert rows that refer to these.
    lock: " FOR NO KEY UPDATE",
    columns: |schema, name| Statement::new(COLUMNS, [schema, name].map(Param::Text)),
    details,
    read,
    bind,
};

/// A domain counts as the type under it. A default is constant if all of its functions are immutable.
const COLUMNS: &str = r"
    SELECT a.attname::text, format_type(a.atttypid, a.atttypmod), format_type(base.oid, -1),
        CASE WHEN element.typnamespace = 'pg_catalog'::regnamespace OR element.typname = 'citext'
            THEN element.typname::text END,
        element.oid <> base.oid, greatest(a.atttypmod, own.typtypmod),
        NOT a.attnotnull AND NOT own.typnotnull,
        (SELECT json_agg(enumlabel ORDER BY enumsortorder)::text FROM pg_enum WHERE enumtypid = element.oid),
        pg_get_expr(coalesce(d.adbin, own.typdefaultbin), a.attrelid), a.attgenerated <> '', a.attidentity <> '',
        coalesce(d.adbin, own.typdefaultbin)::text ~ 'SQLVALUEFUNCTION|COERCEVIAIO' OR EXISTS (
            SELECT FROM regexp_matches(coalesce(d.adbin, own.typdefaultbin)::text, 'funcid ([0-9]+)', 'g') AS called
            WHERE (SELECT provolatile FROM pg_proc WHERE oid = called[1]::oid) <> 'i'
        ),
        a.attrelid::bigint, a.attidentity = 'a'
    FROM pg_attribute a
        JOIN pg_type own ON own.oid = a.atttypid
        JOIN pg_type base ON base.oid = CASE own.typtype WHEN 'd' THEN own.typbasetype ELSE own.oid END
        JOIN pg_type element ON element.oid = CASE base.typcategory WHEN 'A' THEN base.typelem ELSE base.oid END
        LEFT JOIN pg_attrdef d ON d.adrelid = a.attrelid AND d.adnum = a.attnum
    WHERE a.attrelid = to_regclass(format('%I.%I', $1, $2)) AND a.attnum > 0 AND NOT a.attisdropped
    ORDER BY a.attnum";

const PARENTS: &str = "
    SELECT DISTINCT n.nspname::text, parent.relname::text
    FROM pg_constraint k JOIN pg_class parent ON parent.oid = k.confrelid
        JOIN pg_namespace n ON n.oid = parent.relnamespace
    WHERE k.conrelid = to_regclass($1) AND k.contype = 'f' ORDER BY 1, 2";

fn details(
    connection: &mut dyn Connection,
    catalog: &Catalog,
    rows: &[Row],
) -> Result<Details, StoreError> {
    let mut columns = Vec::new();
    for row in rows {
        let (name, type_name, kind) = (row.text(0), row.text(1), kind(row));
        let default = match (row.text(8), &kind) {
            _ if row.is_true(9) => Source::Generated,
            _ if row.is_true(13) => Source::Identity,
            (sql, _) if row.is_true(10) || sql.contains("nextval(") => Source::Sequence,
            _ if row.is_true(11) => Source::Computed,
            (sql, Some(kind)) if !sql.is_empty() => {
                let query = format!(
                    "SELECT {}",
                    read(kind, &format!("(({sql})::{})", row.text(2)))
                );
                let answer = connection.query(&Statement::plain(query))?;
                let field = answer.first().and_then(|row| row.bytes(0));
                field.map_or(Source::Nowhere, |field| Source::Constant(kind.read(field)))
            }
            _ => Source::Nowhere,
        };
        let known = catalog.columns.iter().find(|column| column.name == name);
        let ignores_case =
            (row.text(3) == "citext").then(|| "citext ignores case; use text".into());
        columns.push(Column {
            cast: format!("?::{}", row.text(2)),
            is_nullable: row.is_true(6),
            is_required: known.is_some_and(|it| it.is_required),
            merges_keys: known.and_then(|it| it.merges_keys.clone()).or(ignores_case),
            name,
            type_name,
            kind,
            default,
        });
    }
    let table = SYNTAX.table_beside(catalog, &catalog.name);
    let parents = connection.query(&Statement::new(PARENTS, [Param::Text(&table)]))?;
    Ok(Details {
        columns,
        parents: parents
            .iter()
            .map(|row| (row.text(0), row.text(1)))
            .collect(),
        unlisted_key: None,
        hinders_upsert: catalog.hinders_upsert,
    })
}

fn kind(row: &Row) -> Option<Kind> {
    // Negative if the type has none.
    let modifier = row.integer(5).and_then(|it| u32::try_from(it).ok());
    let size = modifier.and_then(|it| it.checked_sub(4));
    let time = |clock| Kind::Time {
        clock,
        digits: modifier.map_or(6, |it| it as u8),
    };
    let kind = match &*row.text(3) {
        "int2" => Kind::signed(16),
        "int4" => Kind::signed(32),
        "int8" => Kind::signed(64),
        // The scale has 11 bits, and a sign.
        "numeric" => Kind::Decimal(Decimal {
            size: size.map(|it| (it >> 16, (it as i32) << 21 >> 21)),
            ..Decimal::default()
        }),
        name @ ("float4" | "float8") => Kind::Float {
            is_single: name == "float4",
        },
        "bool" => Kind::Bool,
        name @ ("text" | "varchar" | "bpchar" | "citext") => Kind::Text {
            holds: Capacity {
                max_chars: size.map_or(usize::MAX, |it| it as usize),
                holds_zero_byte: false,
                ..Capacity::unlimited(Form::Text)
            },
            is_padded: name == "bpchar",
        },
        "bytea" => Kind::BYTES,
        "uuid" => Kind::Uuid,
        "date" => time(Clock::Date),
        "time" => time(Clock::Time),
        "timestamp" => time(Clock::Local),
        "timestamptz" => time(Clock::Utc),
        "json" => Kind::Json(Flavor::Text),
        "jsonb" => Kind::Json(Flavor::Jsonb),
        _ => Kind::Enum(serde_json::from_slice(row.bytes(7)?).ok()?),
    };
    Some(if row.is_true(4) {
        Kind::Array(kind.into())
    } else {
        kind
    })
}

fn read(kind: &Kind, column: &str) -> String {
    match kind {
        Kind::Float { is_single: true } => format!("{column}::float4"),
        Kind::Float { is_single: false } => format!("{column}::float8"),
        Kind::Bytes { .. } => format!("{column}::bytea"),
        Kind::Time { .. } => format!("to_json({column}) #>> '{{}}'"),
        Kind::Array(element) if matches!(**element, Kind::Bytes { .. }) => format!(
            "CASE WHEN {column} IS NOT NULL THEN to_json(ARRAY(\
             SELECT translate(encode(element, 'base64'), chr(10), '') FROM unnest({column}) AS element))::text END"
        ),
        Kind::Array(_) => format!("to_json({column})::text"),
        _ => format!("{column}::text"),
    }
}

fn bind<'a>(kind: &Kind, cell: Option<&'a str>) -> Param<'a> {
    match kind {
        Kind::Integer { .. } => Param::Integer(cell.and_then(|it| it.parse().ok())),
        Kind::Float { is_single } => {
            Param::Float(cell.and_then(|it| Kind::float_of(it, *is_single)))
        }
        Kind::Bytes { .. } => Param::Blob(cell.map(|it| kind.text_of(it).into())),
        Kind::Array(element) => Param::String(cell.map(|it| array_literal(element, it).into())),
        _ => Param::String(cell.map(|it| kind.string_of(it))),
    }
}

fn array_literal(kind: &Kind, cell: &str) -> String {
    let element = |cell| match (cell, kind) {
        (json::NULL, _) => "NULL".into(),
        (_, Kind::Bytes { .. }) => format!(r#""\\x{}""#, hex::encode(kind.text_of(cell))),
        _ => format!(
            "\"{}\"",
            kind.string_of(cell)
                .replace('\\', r"\\")
                .replace('"', r#"\""#)
        ),
    };
    let elements = json::elements(cell).unwrap_or_default().into_iter();
    format!("{{{}}}", Vec::from_iter(elements.map(element)).join(","))
}
