//! Setups that are wrong, TLS and passwords.

use std::process::Command;

use serde_json::{Value, json};
use unanim_tests::{Bed, Database, Kind, binary};

use crate::{ACCOUNTS, Bank, add, eventually, flavour, on_each_server, pick};

on_each_server!(each_finding_has_a_fix_that_works, no_password_is_ever_shown, tls_checks_what_its_mode_says);

/// The findings for a URL, each by its check.
fn doctor(url: &str) -> Value {
    let output = Command::new(binary()).args(["doctor", "--json", &format!("--resource=db={url}")]).output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(output.status.code(), Some(if report["ok"] == true { 0 } else { 1 }));
    let findings = report["resources"][0]["findings"].as_array().unwrap();
    findings.iter().map(|it| (it["check"].as_str().unwrap(), it.clone())).collect()
}

fn levels(findings: &Value) -> Value {
    findings.as_object().unwrap().iter().map(|(check, it)| (check, it["level"].clone())).collect()
}

fn each_finding_has_a_fix_that_works(kind: Kind) {
    let mut db = Database::start(
        kind,
        pick(kind, &[][..], &["innodb_flush_log_at_trx_commit=2", "log-bin=binlog", "sync_binlog=0"]),
    );
    assert_eq!(doctor(&db.url()).get("privileges"), None);
    assert!(db.direct().ask("SELECT * FROM unanim_receipts").is_err(), "the doctor has made the table");
    db.run(&ACCOUNTS.join(";"));
    db.run(pick(
        kind,
        "CREATE USER clerk PASSWORD 'word'; GRANT ALL ON acct TO clerk; CREATE UNLOGGED TABLE loose ()",
        "CREATE USER clerk IDENTIFIED BY 'word'; CREATE TABLE loose (id INT) ENGINE = MyISAM; \
         GRANT ALL ON acct TO clerk; GRANT SELECT ON loose TO clerk",
    ));
    if kind == Kind::Postgres {
        db.run("ALTER SYSTEM SET fsync = off");
        db.settings = vec!["max_prepared_transactions=0".into()];
        db.restart();
    }
    let url = db.url_as("clerk:word");
    if pick(kind, false, flavour(false, true)) {
        let levels = levels(&doctor(&url));
        assert_eq!(json!([levels["recover"], levels["lock_waits"]]), json!(["error", "warning"]));
        db.run("GRANT XA_RECOVER_ADMIN ON *.* TO clerk; GRANT SELECT ON performance_schema.* TO clerk");
    }
    let findings = doctor(&url);
    let expected = pick(
        kind,
        json!({"fsync": "error", "max_prepared_transactions": "error", "privileges": "error", "unlogged_tables": "warning"}),
        json!({
            "innodb_flush_log_at_trx_commit": "error", "sync_binlog": "error", "privileges": "error",
            "process": "warning", "engines": "warning",
        }),
    );
    assert_eq!(levels(&findings), expected);

    let bed = Bed::default();
    let coordinator = bed.server("up", "up", &["--nodes=0", &format!("--resource=db={url}")]).started();
    for finding in findings.as_object().unwrap().values() {
        eventually("the log", || coordinator.log().contains(&finding["fix"].to_string()));
    }
    assert_eq!(
        coordinator.status()["resources"][0]["findings"].as_array().unwrap().len(),
        expected.as_object().unwrap().len()
    );
    let commit = || {
        let mut shell = coordinator.shell();
        shell.run("BEGIN");
        shell.run(&add("db", 1, 1));
        shell.ask("COMMIT")
    };
    assert!(commit()["error"]["message"].to_string().contains(pick(kind, "fsync", "innodb_flush_log_at_trx_commit")));
    let allowed = levels(&doctor(&format!("{url}?allow_data_loss=true")));
    assert_eq!(allowed[pick(kind, "fsync", "sync_binlog")], "warning");

    for finding in findings.as_object().unwrap().values() {
        let fix = finding["fix"].as_str().unwrap().strip_prefix("run ").unwrap().replace('…', "loose");
        db.run([", and ", ", or ", " on those"].iter().fold(&*fix, |fix, rest| fix.split(rest).next().unwrap()));
    }
    if kind == Kind::Postgres {
        db.settings.clear();
        db.restart();
    }
    assert_eq!(doctor(&url), json!({}));
    assert_eq!(commit()["outcome"], "committed");
    assert_eq!(coordinator.ask(&["doctor"]).unwrap()["resources"][0]["findings"], json!([]));
}

fn no_password_is_ever_shown(kind: Kind) {
    let db = Database::start(kind, &[]);
    db.run(pick(
        kind,
        "CREATE USER clerk SUPERUSER PASSWORD 'hu/sh@hush'",
        "CREATE USER clerk IDENTIFIED BY 'hu/sh@hush'; GRANT ALL ON *.* TO clerk",
    ));
    let bed = Bed::default();
    std::fs::write(bed.path("password"), "\u{feff}hu/sh@hush\r\n").unwrap();
    let urls = [
        ("good", db.url_as("clerk:hu%2Fsh@hush"), "ok"),
        ("query", format!("{}?password=hu%2Fsh%40hush", db.url_as("clerk")), "ok"),
        ("file", format!("{}?password_file={}", db.url_as("clerk"), bed.path("password").display()), "ok"),
        ("wrong", db.url_as("clerk:hushed"), "28000"),
        ("absent", db.url_as("clerk:hushed").replace(&db.address, &bed.server("node", "absent", &[]).address), "08006"),
    ];
    let mut coordinator = bed.server("coordinator", "coordinator", &[]);
    coordinator.command.extend(urls.iter().map(|(name, url, _)| format!("--resource={name}={url}")));
    coordinator.command.splice(..0, ["env".to_owned(), "UNANIM_LOG=trace,h2=off,hyper=off,sled=off".to_owned()]);
    coordinator.start();
    let mut shown = String::new();
    for (name, url, expected) in &urls {
        let reply = coordinator.shell().ask(&format!("@{name} SELECT 1"));
        assert_eq!(reply["error"]["sqlstate"].as_str().unwrap_or("ok"), *expected, "{reply}");
        shown += &format!("{reply}{}", doctor(url));
    }
    shown += &format!("{}{}", coordinator.status(), coordinator.log());
    assert!(shown.contains("clerk@") && !shown.contains("hush"), "{shown}");
}

fn tls_checks_what_its_mode_says(kind: Kind) {
    let (bed, mut db) = (Bed::default(), Database::stopped(kind, &[]));
    let path = |name: &str| bed.path(name).display().to_string();
    let certify = |name: &str, more: &str| {
        let arguments = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} -keyout {name}.key -out {name}.pem {more}"
        );
        let made =
            Command::new("openssl").args(arguments.split_whitespace()).current_dir(bed.path("")).output().unwrap();
        assert!(made.status.success(), "{made:?}");
    };
    let signed = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE";
    certify("ca", "");
    certify("stranger", "");
    certify("server", &format!("{signed} -addext subjectAltName=IP:{}", db.address.split(':').next().unwrap()));
    certify("clerk", signed);
    let fails = |url: &str, query: &str| doctor(&format!("{url}?{query}")).get("connection").is_some();
    db.resume();
    assert!(fails(&db.url(), "sslmode=require") && !fails(&db.url(), ""));

    let [authority, certificate, key] =
        ["ca.pem", "server.pem", "server.key"].map(|name| db.add_file(name, &std::fs::read(bed.path(name)).unwrap()));
    let rules = db.add_file("rules", b"hostssl all clerk all cert\nhost all test all trust");
    db.settings = pick(
        kind,
        format!("ssl=on ssl_ca_file={authority} ssl_cert_file={certificate} ssl_key_file={key} hba_file={rules}"),
        format!("ssl-ca={authority} ssl-cert={certificate} ssl-key={key}"),
    )
    .split(' ')
    .map(str::to_owned)
    .collect();
    db.restart();
    db.run(pick(kind, "CREATE USER clerk SUPERUSER", "CREATE USER clerk REQUIRE X509; GRANT ALL ON *.* TO clerk"));
    let (ca, stranger) = (path("ca.pem"), path("stranger.pem"));
    let identity = format!("sslrootcert={ca}&sslcert={}&sslkey={}", path("clerk.pem"), path("clerk.key"));
    assert!(fails(&db.url_as("clerk"), "") && !fails(&db.url_as("clerk"), &identity));

    // The wire's address is not the one in the certificate.
    let name = pick(kind, String::new(), format!("&ssl-name={}", db.address.split(':').next().unwrap()));
    let bank = Bank::over(db, &format!("?ssl-mode=VERIFY_CA&ssl-ca={ca}{name}"), &[]);
    let (named, misnamed) = (bank.db.url(), bank.db.url_via(&bank.wire.address));
    assert!(!fails(&named, &format!("sslmode=verify-full&sslrootcert={ca}")) && !fails(&misnamed, "sslmode=require"));
    assert!(fails(&misnamed, &format!("sslmode=verify-full&sslrootcert={ca}")));
    assert!(
        fails(&named, &format!("sslmode=verify-ca&sslrootcert={stranger}")) && fails(&named, "sslmode=verify-full")
    );
    bank.transfer(1).0.run("COMMIT");
    let cipher =
        pick(kind, "SELECT cipher FROM pg_stat_ssl WHERE pid = pg_backend_pid()", "SHOW STATUS LIKE 'Ssl_cipher'");
    assert!(bank.shell().rows(&format!("@db {cipher}")).to_string().contains("TLS_"));
}
