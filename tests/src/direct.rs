//! A session on PostgreSQL or MariaDB, as any other client would have.

use std::sync::LazyLock;

use mysql_async::prelude::Queryable;
use tokio::runtime::Runtime;
use tokio_postgres::{NoTls, SimpleQueryMessage};

/// For a test that is not async itself.
pub fn runtime() -> &'static Runtime {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());
    &RUNTIME
}

pub struct Direct(Option<Connection>);

enum Connection {
    Postgres(tokio_postgres::Client),
    Mariadb(mysql_async::Conn),
}

impl Direct {
    pub fn to(url: &str) -> Self {
        Self(Some(runtime().block_on(async {
            if url.starts_with("mysql") {
                let options = mysql_async::OptsBuilder::from_opts(url).prefer_socket(false);
                return Connection::Mariadb(mysql_async::Conn::new(options).await.unwrap());
            }
            let (client, socket) = tokio_postgres::connect(url, NoTls).await.unwrap();
            tokio::spawn(socket);
            Connection::Postgres(client)
        })))
    }

    /// Runs any number of statements. Returns a line for each row, with `|` between the values, or the error.
    pub fn ask(&mut self, sql: &str) -> Result<String, String> {
        let mut rows: Vec<Vec<String>> = Vec::new();
        let running = async {
            match self.0.as_mut().unwrap() {
                Connection::Postgres(client) => {
                    for message in client.simple_query(sql).await.map_err(|error| format!("{error:?}"))? {
                        if let SimpleQueryMessage::Row(row) = message {
                            rows.push((0..row.len()).map(|index| row.get(index).unwrap_or("NULL").into()).collect());
                        }
                    }
                    Ok(())
                }
                Connection::Mariadb(conn) => {
                    let text = |value| mysql_async::from_value::<Option<Vec<u8>>>(value).unwrap_or("NULL".into());
                    let reading = async {
                        let mut result = conn.query_iter(sql).await?;
                        while result.columns().is_some() {
                            let row = result.next().await?.map(|row| row.unwrap().into_iter().map(text));
                            rows.extend(row.map(|row| row.map(|it| String::from_utf8_lossy(&it).into()).collect()));
                        }
                        result.drop_result().await
                    };
                    reading.await.map_err(|error| error.to_string())
                }
            }
        };
        runtime().block_on(running).map(|()| rows.iter().map(|row| row.join("|")).collect::<Vec<_>>().join("\n"))
    }

    #[track_caller]
    pub fn run(&mut self, sql: &str) -> String {
        self.ask(sql).unwrap_or_else(|error| panic!("{sql}: {error}"))
    }

    /// Sends MariaDB a COM_RESET_CONNECTION, as a pool would.
    pub fn reset(&mut self) {
        let Some(Connection::Mariadb(conn)) = &mut self.0 else { panic!("it is not to MariaDB") };
        runtime().block_on(conn.reset()).unwrap();
    }
}

impl Drop for Direct {
    fn drop(&mut self) {
        // A driver says goodbye only within a runtime.
        let _runtime = runtime().enter();
        self.0 = None;
    }
}
