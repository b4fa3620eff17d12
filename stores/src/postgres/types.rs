//! Converts parameters to PostgreSQL's types, and results from them.

use std::error::Error;

use bytes::BytesMut;
use futures_util::future::try_join3;
use holdback::store::Param as Users;
use tokio_postgres::types::{Format, FromSql, IsNull, ToSql, Type, to_sql_checked};
use tokio_postgres::{Client, Row};

use crate::sql::{Cell, Param, Statement};

type Result<T> = std::result::Result<T, Box<dyn Error + Sync + Send>>;

pub(super) fn type_of(param: &Param<'_>) -> Type {
    match param {
        Param::Integer(_) => Type::INT8,
        Param::Text(_) | Param::String(_) => Type::TEXT,
        Param::Bytes(_) | Param::Blob(_) => Type::BYTEA,
        Param::Float(_) => Type::FLOAT8,
        Param::Array(items) => match items.first() {
            Some(Param::Integer(_)) => Type::INT8_ARRAY,
            Some(Param::Text(_) | Param::String(_)) => Type::TEXT_ARRAY,
            Some(Param::Float(_)) => Type::FLOAT8_ARRAY,
            _ => Type::BYTEA_ARRAY,
        },
        Param::Users(Users::Bool(_)) => Type::BOOL,
        Param::Users(Users::Int(_)) => Type::INT8,
        Param::Users(Users::Float(_)) => Type::FLOAT8,
        Param::Users(Users::Bytes(_)) => Type::BYTEA,
        // Like a quoted literal, it takes the type that its place asks for: a date, a decimal.
        Param::Users(_) => Type::UNKNOWN,
    }
}

pub(super) fn typed<'s>(
    statement: &'s Statement<'_>,
    types: &[Type],
) -> Vec<(&'s (dyn ToSql + Sync), Type)> {
    let params = statement.params.iter().map(|param| param as _);
    params.zip(types.iter().cloned()).collect()
}

/// Whether it is text that, sent as text, would not reach a `bytea` as it is.
pub(super) fn reads_otherwise_as_bytea(param: &Param<'_>) -> bool {
    matches!(param, Param::Users(Users::Text(text)) if text.contains(['\\', '\0']))
}

/// Gives `types`, with `bytea` for each unknown one whose place in `sql` asks for that. It must run
/// in a transaction.
///
/// The client's own way to ask would leave named statements in a pooler's session, for every type
/// that it has to look up.
pub(super) async fn infer_bytea(
    client: &Client,
    sql: &str,
    types: &[Type],
) -> std::result::Result<Vec<Type>, tokio_postgres::Error> {
    const ASK: &str = "SELECT unnest(parameter_types) = 'bytea'::regtype \
                       FROM pg_prepared_statements WHERE name = 'holdback_probe'";
    let names: Vec<_> = types.iter().map(Type::name).collect();
    let prepare = format!("PREPARE holdback_probe ({}) AS {sql}", names.join(", "));
    let (_, rows, ()) = try_join3(
        client.execute_typed(&prepare, &[]),
        client.query_typed(ASK, &[]),
        client.batch_execute("DEALLOCATE holdback_probe"),
    )
    .await?;
    let infer = |(given, row): (&Type, &Row)| {
        let is_bytea: bool = row.try_get(0)?;
        Ok(if is_bytea { Type::BYTEA } else { given.clone() })
    };
    types.iter().zip(&rows).map(infer).collect()
}

impl ToSql for Param<'_> {
    fn to_sql(&self, of: &Type, out: &mut BytesMut) -> Result<IsNull> {
        match self {
            Param::Integer(integer) => integer.to_sql_checked(of, out),
            Param::Text(text) => text.to_sql_checked(of, out),
            Param::Bytes(bytes) => bytes.to_sql_checked(of, out),
            Param::String(text) => text.as_deref().to_sql_checked(of, out),
            Param::Blob(bytes) => bytes.to_sql_checked(of, out),
            Param::Float(float) => float.to_sql_checked(of, out),
            Param::Array(items) => items.to_sql_checked(of, out),
            Param::Users(Users::Null) => Ok(IsNull::Yes),
            Param::Users(Users::Bool(truth)) => truth.to_sql_checked(of, out),
            Param::Users(Users::Int(integer)) => integer.to_sql_checked(of, out),
            Param::Users(Users::Float(float)) => float.to_sql_checked(of, out),
            Param::Users(Users::Text(text)) => text.to_sql_checked(&Type::TEXT, out),
            Param::Users(Users::Bytes(bytes)) => bytes.to_sql_checked(of, out),
            Param::Users(_) => Err("PostgreSQL has no such type of parameter".into()),
        }
    }

    fn encode_format(&self, of: &Type) -> Format {
        match self {
            // The text form of a bytea would give backslashes a meaning.
            Param::Users(Users::Text(_)) if *of != Type::BYTEA => Format::Text,
            _ => Format::Binary,
        }
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

impl FromSql<'_> for Cell {
    fn from_sql(of: &Type, raw: &[u8]) -> Result<Self> {
        Ok(match *of {
            Type::BOOL => Self::Integer(bool::from_sql(of, raw)?.into()),
            Type::INT2 => Self::Integer(i16::from_sql(of, raw)?.into()),
            Type::INT4 => Self::Integer(i32::from_sql(of, raw)?.into()),
            Type::INT8 => Self::Integer(i64::from_sql(of, raw)?),
            Type::FLOAT4 => Self::Bytes(format!("{:e}", f32::from_sql(of, raw)?).into()),
            Type::FLOAT8 => Self::Bytes(format!("{:e}", f64::from_sql(of, raw)?).into()),
            Type::BYTEA | Type::NAME | Type::TEXT | Type::VARCHAR => Self::Bytes(raw.into()),
            _ => return Err(format!("a column now has the type {of}").into()),
        })
    }

    fn from_sql_null(_: &Type) -> Result<Self> {
        Ok(Self::Null)
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}
