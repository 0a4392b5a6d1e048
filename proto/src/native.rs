//! The errors of PostgreSQL, MySQL and MariaDB as ours, for the coordinator and for connections that a client enlists.

use crate::{Error, SqlState};

impl Error {
    #[cfg(any(feature = "sqlx", feature = "tokio-postgres"))]
    fn from_postgres(code: &str, is_fatal: bool, message: &str, notes: [Option<&str>; 2]) -> Self {
        let sqlstate = match code {
            "28P01" => SqlState::NOT_AUTHENTICATED,
            // No such role, no such database, no right to connect to it, no free connection.
            "28000" | "3D000" | "42501" | "53300" => SqlState::parse(code).expect("those are codes"),
            _ if is_fatal => SqlState::UNREACHABLE,
            // A function can raise any code, but these two tell what became of the work.
            "08006" | "08007" => SqlState::parse("08000").expect("that is a code"),
            _ => SqlState::parse(code).unwrap_or(SqlState::PROTOCOL_VIOLATION),
        };
        let message = notes.iter().flatten().fold(message.to_owned(), |message, note| format!("{message}; {note}"));
        Self::new(sqlstate, message).with_native_code(code)
    }

    /// Gives the common errors the code that a node or PostgreSQL would give.
    #[doc(hidden)]
    pub fn from_mysql(number: u16, sqlstate: &str, message: &str) -> Self {
        let ours = match number {
            1022 | 1062 | 1586 => "23505",
            1048 | 1364 => "23502",
            1216 | 1217 | 1451 | 1452 => "23503",
            3819 => "23514",
            // MySQL has given this number to another error.
            4025 if sqlstate == "23000" => "23514",
            1213 | 1614 => "40P01",
            1020 => "40001",
            1205 | 3572 => "55P03",
            1317 | 1969 | 3024 => "57014",
            1053 | 1152 | 1154..=1161 | 1184 | 1927 => "08006",
            1153 => "54000",
            1040 | 1203 | 1226 => "53300",
            1064 | 1065 | 1149 => "42601",
            1051 | 1146 => "42P01",
            1050 => "42P07",
            1054 => "42703",
            1052 => "42702",
            1305 => "42883",
            1049 => "3D000",
            1044 | 1095 | 1142 | 1143 | 1227 | 1370 => "42501",
            1045 | 1698 => "28000",
            1290 | 1792 | 1836 => "25006",
            1235 | 1295 | 4091 => "0A000",
            1366 => "22P02",
            _ => sqlstate,
        };
        let sqlstate = SqlState::parse(ours).unwrap_or(SqlState::PROTOCOL_VIOLATION);
        Self::new(sqlstate, format!("{message} (error {number})")).with_native_code(number)
    }
}

#[cfg(feature = "tokio-postgres")]
impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        use std::error::Error as _;

        use tokio_postgres::error::ErrorPosition;
        use tokio_postgres::error::Severity::{Fatal, Panic};

        if let Some(it) = error.as_db_error() {
            let is_fatal = matches!(it.parsed_severity(), Some(Fatal | Panic));
            let position =
                if let Some(ErrorPosition::Original(position)) = it.position() { Some(*position) } else { None };
            return Self::from_postgres(it.code().code(), is_fatal, it.message(), [it.detail(), it.hint()])
                .with_position(position);
        }
        let is_lost = error.is_closed() || error.source().is_some_and(|it| it.is::<std::io::Error>());
        let message = error.source().map_or_else(|| error.to_string(), |cause| format!("{error}: {cause}"));
        Self::new(if is_lost { SqlState::UNREACHABLE } else { SqlState::INVALID_ARGUMENT }, message)
    }
}

#[cfg(feature = "sqlx")]
impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        use sqlx::mysql::MySqlDatabaseError;
        use sqlx::postgres::{PgDatabaseError, PgSeverity};

        let cause = error.as_database_error();
        if let Some(it) = cause.and_then(|it| it.try_downcast_ref::<PgDatabaseError>()) {
            let is_fatal = matches!(it.severity(), PgSeverity::Fatal | PgSeverity::Panic);
            return Self::from_postgres(it.code(), is_fatal, it.message(), [it.detail(), it.hint()]);
        }
        if let Some(it) = cause.and_then(|it| it.try_downcast_ref::<MySqlDatabaseError>()) {
            return Self::from_mysql(it.number(), it.code().unwrap_or("HY000"), it.message());
        }
        let sqlstate = match error {
            sqlx::Error::Io(_) | sqlx::Error::Tls(_) | sqlx::Error::PoolClosed => SqlState::UNREACHABLE,
            sqlx::Error::PoolTimedOut => SqlState::TOO_MANY_CONNECTIONS,
            sqlx::Error::RowNotFound => SqlState::NO_ROW,
            _ => SqlState::INVALID_ARGUMENT,
        };
        Self::new(sqlstate, error.to_string())
    }
}
