//! Random schemas and statements, all of them well typed and with one right answer.

use fastrand::Rng;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Int,
    Decimal,
    Float,
    Text,
    Boolean,
    Date,
}

const KINDS: [Kind; 9] =
    [Kind::Int, Kind::Int, Kind::Int, Kind::Decimal, Kind::Float, Kind::Text, Kind::Text, Kind::Boolean, Kind::Date];

const TABLES: usize = 4;

/// The values that an expression may read, as text.
type Scope = Vec<(String, Kind)>;

pub struct Generator {
    rng: Rng,
    /// The columns of each table. The first is `id`, and the second may refer to an earlier table's.
    tables: Vec<Scope>,
    has_key: Vec<bool>,
    aliases: usize,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), tables: Vec::new(), has_key: Vec::new(), aliases: 0 }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn one_in(&mut self, times: u8) -> bool {
        self.rng.u8(..times) == 0
    }

    fn list(&mut self, most: usize, separator: &str, mut item: impl FnMut(&mut Self) -> String) -> String {
        (0..self.rng.usize(1..=most)).map(|_| item(self)).collect::<Vec<_>>().join(separator)
    }

    pub fn schema(&mut self) -> Vec<String> {
        let mut statements = vec!["DROP TABLE IF EXISTS t0, t1, t2, t3 CASCADE".to_owned()];
        for table in 0..TABLES {
            let mut columns = vec![("id".to_owned(), Kind::Int), ("up".to_owned(), Kind::Int)];
            columns.extend((0..self.rng.usize(2..6)).map(|at| (format!("c{at}"), self.pick(&KINDS))));
            let key =
                self.pick(&[", PRIMARY KEY (id)", ", PRIMARY KEY (id)", ", UNIQUE (id)", ", PRIMARY KEY (c0, id)", ""]);
            self.has_key.push(key.ends_with("(id)"));
            let mut parts = vec!["id INT".to_owned(), "up INT".to_owned()];
            if let Some(parent) = self.rng.choice((0..=table).filter(|&it| self.has_key[it]).collect::<Vec<_>>()) {
                let actions = ["CASCADE", "SET NULL", "NO ACTION"];
                parts[1] += &format!(
                    " REFERENCES t{parent} (id) ON DELETE {} ON UPDATE {}",
                    self.pick(&actions),
                    self.pick(&actions)
                );
            }
            for (name, kind) in &columns[2..] {
                let spelt = match kind {
                    Kind::Int => self.pick(&["SMALLINT", "INT", "BIGINT"]),
                    Kind::Decimal => self.pick(&["NUMERIC(8, 2)", "NUMERIC(12, 3)"]),
                    Kind::Float => "DOUBLE PRECISION",
                    Kind::Text => self.pick(&["TEXT", "VARCHAR(6)"]),
                    Kind::Boolean => "BOOLEAN",
                    Kind::Date => "DATE",
                };
                let extra = match self.rng.u8(..8) {
                    0 => format!(" NOT NULL DEFAULT {}", self.literal(*kind)),
                    1 => format!(" CHECK ({name} <> {})", self.literal(*kind)),
                    _ => String::new(),
                };
                parts.push(format!("{name} {spelt}{extra}"));
            }
            statements.push(format!("CREATE TABLE t{table} ({}{key})", parts.join(", ")));
            self.tables.push(columns);
            statements.push(self.index(table));
        }
        statements
    }

    pub fn contents(&self) -> Vec<String> {
        (0..TABLES).map(|table| format!("SELECT * FROM t{table}")).collect()
    }

    fn index(&mut self, table: usize) -> String {
        let mut names: Vec<_> = self.tables[table].iter().map(|(name, _)| name.clone()).collect();
        self.rng.shuffle(&mut names);
        names.truncate(self.rng.usize(1..=3));
        let unique = if names.len() == 3 && self.one_in(2) { "UNIQUE" } else { "" };
        let columns: Vec<_> = names.into_iter().map(|name| name + self.pick(&["", "", " DESC"])).collect();
        format!("CREATE {unique} INDEX ON t{table} ({})", columns.join(", "))
    }

    pub fn statement(&mut self, step: usize) -> String {
        self.aliases = 0;
        let table = self.rng.usize(..TABLES);
        match if step < 100 { 0 } else { self.rng.u8(..40) } {
            0..4 => self.insert(table),
            4..10 => self.change(table),
            10 => self.index(table),
            _ => self.top_query(),
        }
    }

    fn columns(&self, table: usize, alias: &str) -> Scope {
        self.tables[table].iter().map(|(name, kind)| (format!("{alias}.{name}"), *kind)).collect()
    }

    fn insert(&mut self, table: usize) -> String {
        let columns = self.tables[table].clone();
        if self.one_in(12) {
            let (from, scope) = self.from(1);
            let values: Vec<_> = columns.iter().map(|(_, kind)| self.expr(*kind, &scope, 1)).collect();
            let order: Vec<_> = (1..=values.len()).map(|it| it.to_string()).collect();
            return format!(
                "INSERT INTO t{table} SELECT {} FROM {from} ORDER BY {} LIMIT 3 ON CONFLICT DO NOTHING",
                values.join(", "),
                order.join(", ")
            );
        }
        let rows = self.list(3, ", ", |it| {
            let value = |(name, kind): &(String, Kind)| match &**name {
                "id" => it.rng.u8(..30).to_string(),
                "up" if it.one_in(2) => "NULL".to_owned(),
                _ if it.one_in(7) => it.pick(&["NULL", "DEFAULT"]).to_owned(),
                _ => it.literal(*kind),
            };
            format!("({})", columns.iter().map(value).collect::<Vec<_>>().join(", "))
        });
        let conflict = match self.rng.u8(..4) {
            0 => "ON CONFLICT DO NOTHING".to_owned(),
            1 if self.has_key[table] => {
                let scope = [self.columns(table, "w"), self.columns(table, "excluded")].concat();
                format!(
                    "ON CONFLICT (id) DO UPDATE SET c1 = {} WHERE {}",
                    self.expr(columns[3].1, &scope, 0),
                    self.comparison(&scope, 0)
                )
            }
            _ => String::new(),
        };
        format!("INSERT INTO t{table} AS w VALUES {rows} {conflict} RETURNING *")
    }

    fn change(&mut self, table: usize) -> String {
        let (own, (column, kind)) = (self.columns(table, "w"), self.rng.choice(self.tables[table].clone()).unwrap());
        let other = self.rng.usize(..TABLES);
        let both = [own.clone(), self.columns(other, "o")].concat();
        match self.rng.u8(..10) {
            0 => format!(
                "DELETE FROM t{table} w WHERE {} AND id % 4 = {} RETURNING *",
                self.expr(Kind::Boolean, &own, 2),
                self.rng.u8(..4)
            ),
            1 => format!("DELETE FROM t{table} w USING t{other} o WHERE w.id = o.up AND {}", self.comparison(&both, 0)),
            2 | 3 if self.has_key[other] => {
                let (value, condition) = (self.expr(self.tables[table][3].1, &both, 0), self.comparison(&both, 0));
                let on = format!("w.id = o.id + {}", self.rng.u8(..3));
                if self.one_in(2) {
                    return format!("UPDATE t{table} w SET c1 = {value} FROM t{other} o WHERE {on} AND {condition}");
                }
                let insert = format!("INSERT (id, c0) VALUES (o.id + 30, {})", self.literal(self.tables[table][2].1));
                format!(
                    "MERGE INTO t{table} w USING t{other} o ON {on} WHEN MATCHED AND {condition} THEN UPDATE SET c1 = {value} \
                     WHEN NOT MATCHED AND o.id % 9 = 0 THEN {insert}"
                )
            }
            _ => {
                let (value, condition) = (self.expr(kind, &own, 2), self.expr(Kind::Boolean, &own, 2));
                let value = if kind == Kind::Float { format!("floor({value}) / 4") } else { value };
                let value =
                    if kind == Kind::Float || kind == Kind::Int { format!("least({value}, 40)") } else { value };
                format!(
                    "UPDATE t{table} w SET {column} = {value} WHERE {condition} AND id % 3 = {} RETURNING id, {column}",
                    self.rng.u8(..3)
                )
            }
        }
    }

    fn literal(&mut self, kind: Kind) -> String {
        match kind {
            Kind::Int => self.rng.i8(-3..12).to_string(),
            Kind::Decimal => format!("{:.2}", f64::from(self.rng.i8(-20..40)) * 0.35),
            Kind::Float => format!("CAST({} AS DOUBLE PRECISION)", f64::from(self.rng.i8(-8..16)) / 4.0),
            Kind::Text => {
                format!("'{}'", self.pick(&["", "a", "ab", "abc", "b", "B", "ba", "a_c", "b%", "it''s", "z z"]))
            }
            Kind::Boolean => self.rng.bool().to_string(),
            Kind::Date => format!("DATE '2024-0{}-2{}'", self.rng.u8(1..4), self.rng.u8(6..10)),
        }
    }

    fn leaf(&mut self, kind: Kind, scope: &Scope) -> String {
        match self.rng.choice(scope.iter().filter(|(_, it)| *it == kind).collect::<Vec<_>>()) {
            Some((column, _)) if !self.one_in(4) => column.clone(),
            _ if self.one_in(10) => format!("nullif({0}, {0})", self.literal(kind)),
            _ => self.literal(kind),
        }
    }

    fn expr(&mut self, kind: Kind, scope: &Scope, depth: u8) -> String {
        if kind == Kind::Boolean && depth > 0 && !self.one_in(8) {
            return self.condition(scope, depth - 1);
        }
        if depth == 0 || self.one_in(4) {
            return self.leaf(kind, scope);
        }
        let [a, b] = [(); 2].map(|()| self.expr(kind, scope, depth - 1));
        let (int, text) = (self.expr(Kind::Int, scope, depth - 1), self.leaf(Kind::Text, scope));
        match (self.rng.u8(..14), kind) {
            (0 | 1, _) => format!(
                "CASE WHEN {} THEN {a} {} END",
                self.condition(scope, depth - 1),
                self.pick(&["", &format!("ELSE {b}")])
            ),
            (2, _) => format!(
                "CASE {int} WHEN {} THEN {a} WHEN {} THEN {b} END",
                self.leaf(Kind::Int, scope),
                self.literal(Kind::Int)
            ),
            (3, _) => format!("{}({a}, {b})", self.pick(&["coalesce", "coalesce", "nullif", "greatest", "least"])),
            (4, _) => self.scalar_subquery(kind, scope, depth - 1),
            (5..9, Kind::Int | Kind::Decimal | Kind::Float) => format!("({a} {} {b})", self.pick(&["+", "-", "*"])),
            (9, Kind::Int | Kind::Decimal) => format!("({a} {} nullif({int}, 0))", self.pick(&["/", "%"])),
            (10, Kind::Int | Kind::Decimal | Kind::Float) => format!("{}({a})", self.pick(&["abs", "- "])),
            (11, Kind::Int) => format!("length({text})"),
            (12, Kind::Int) => format!("CAST({} AS INT)", self.leaf(Kind::Decimal, scope)),
            (_, Kind::Int) => format!("({} - {})", self.leaf(Kind::Date, scope), self.leaf(Kind::Date, scope)),
            (_, Kind::Decimal) => format!("round({a} * {int}, {})", self.rng.i8(-1..3)),
            (5 | 6, Kind::Text) => format!("({a} || {})", self.pick(&[&b, &format!("({int})")])),
            (7 | 8, Kind::Text) => format!("substr({a}, {}, {})", self.rng.i8(-1..3), self.rng.u8(..4)),
            (9, Kind::Text) => format!("replace({a}, {text}, {b})"),
            (_, Kind::Text) => format!("{}({a})", self.pick(&["upper", "lower", "trim", "reverse"])),
            (_, Kind::Date) => format!("({a} + CAST({int} % 50 AS INT))"),
            _ => a,
        }
    }

    /// Often of a bare column, so that an index can serve it.
    fn comparison(&mut self, scope: &Scope, depth: u8) -> String {
        let (column, kind) = self.rng.choice(scope).cloned().unwrap_or(("1".to_owned(), Kind::Int));
        let left = if self.one_in(4) { self.expr(kind, scope, depth) } else { column };
        let other_kind = if matches!(kind, Kind::Int | Kind::Decimal) && self.one_in(8) {
            self.pick(&[Kind::Int, Kind::Decimal])
        } else {
            kind
        };
        let value =
            |it: &mut Self| if it.one_in(3) { it.expr(other_kind, scope, depth) } else { it.literal(other_kind) };
        let not = self.pick(&["", "", "NOT "]);
        let test = match self.rng.u8(..12) {
            0 => format!("{left} IS {not}NULL"),
            1 => format!("{left} {not}BETWEEN {} AND {}", value(self), value(self)),
            2 => format!("{left} {not}IN ({})", self.list(4, ", ", value)),
            3 => format!("{left} {not}IN ({})", self.list(12, ", ", |it| it.literal(kind))),
            4 => format!("{left} IS {not}DISTINCT FROM {}", value(self)),
            5..8 if kind == Kind::Text => {
                format!("{left} {not}LIKE '{}'", self.pick(&["a%", "%b%", "_", "a\\_c", "b_", "ab%c", "b\\%"]))
            }
            5 => format!(
                "({left}, {}) {} ({}, 3)",
                self.leaf(Kind::Int, scope),
                self.pick(&["<", ">=", "=", "<>"]),
                value(self)
            ),
            _ => format!("{left} {} {}", self.pick(&["=", "=", "<>", "<", "<=", ">", ">="]), value(self)),
        };
        format!("({test})")
    }

    fn condition(&mut self, scope: &Scope, depth: u8) -> String {
        let not = self.pick(&["", "", "NOT "]);
        match self.rng.u8(..if depth == 0 { 1 } else { 9 }) {
            0..3 => self.comparison(scope, depth),
            3..6 => {
                let connective = self.pick(&[" AND ", " AND ", " OR "]);
                format!("({not}({}))", self.list(3, connective, |it| it.condition(scope, depth - 1)))
            }
            6 => format!("({not}EXISTS (SELECT 1 {}))", self.inner(scope, depth - 1).0),
            _ => {
                let kind = self.pick(&KINDS);
                let (rest, inner) = self.inner(scope, depth - 1);
                let test = self.pick(&["IN", "IN", "IN", "NOT IN", "> ALL", "<= ANY"]);
                format!("({} {test} (SELECT {} {rest}))", self.leaf(kind, scope), self.leaf(kind, &inner))
            }
        }
    }

    /// The FROM and WHERE of a subquery, which is correlated half of the time, and its own columns.
    fn inner(&mut self, outer: &Scope, depth: u8) -> (String, Scope) {
        let (from, own) = self.table();
        let condition = match self.rng.u8(..4) {
            0 => format!(
                "{} = {} AND {}",
                self.leaf(Kind::Int, &own),
                self.leaf(Kind::Int, outer),
                self.condition(&own, depth)
            ),
            1 => self.condition(&[&own[..], outer].concat(), depth),
            _ => self.condition(&own, depth),
        };
        (format!("FROM {from} WHERE {condition}"), own)
    }

    fn scalar_subquery(&mut self, kind: Kind, outer: &Scope, depth: u8) -> String {
        let (rest, own) = self.inner(outer, depth);
        if self.one_in(3) {
            return format!(
                "(SELECT {} {rest} ORDER BY 1 {} LIMIT 1)",
                self.leaf(kind, &own),
                self.pick(&["", "DESC"])
            );
        }
        format!("(SELECT {} {rest})", self.aggregate(kind, &own))
    }

    fn aggregate(&mut self, kind: Kind, scope: &Scope) -> String {
        let (value, distinct) = (self.leaf(kind, scope), self.pick(&["", "", "DISTINCT "]));
        let call = match (self.rng.u8(..5), kind) {
            (_, Kind::Boolean) => format!("{}({value})", self.pick(&["bool_and", "bool_or"])),
            (0, Kind::Int) => "count(*)".to_owned(),
            (1, Kind::Int) => format!("count({distinct}{})", self.rng.choice(scope).unwrap().0),
            (0, Kind::Decimal) => format!("round(avg({distinct}{}), 6)", self.leaf(Kind::Int, scope)),
            (0, Kind::Text) => format!("string_agg({value}, '/' ORDER BY ({value} || ''))"),
            (2, Kind::Decimal | Kind::Float) => format!("sum({distinct}{value})"),
            (2, Kind::Int) => format!("CAST(sum({distinct}{value}) AS BIGINT)"),
            _ => format!("{}({value})", self.pick(&["min", "max"])),
        };
        if call.starts_with(['m', 'c']) && self.one_in(6) {
            format!("{call} FILTER (WHERE {})", self.comparison(scope, 0))
        } else {
            call
        }
    }

    fn alias(&mut self) -> String {
        self.aliases += 1;
        format!("a{}", self.aliases)
    }

    fn table(&mut self) -> (String, Scope) {
        let (table, alias) = (self.rng.usize(..TABLES), self.alias());
        (format!("t{table} {alias}"), self.columns(table, &alias))
    }

    fn relation(&mut self, depth: u8) -> (String, Scope) {
        if depth == 0 || !self.one_in(4) {
            return self.table();
        }
        let (kinds, alias) = ([Kind::Int, self.pick(&KINDS), self.pick(&KINDS)], self.alias());
        let scope = kinds.iter().zip(["x", "y", "z"]).map(|(&kind, name)| (format!("{alias}.{name}"), kind)).collect();
        (format!("({}) {alias} (x, y, z)", self.query(&kinds, depth - 1)), scope)
    }

    fn from(&mut self, depth: u8) -> (String, Scope) {
        let (mut from, mut scope) = self.relation(depth);
        for _ in 0..self.pick(&[0, 0, 0, 1, 1, 2]) {
            let (next, own) = self.relation(depth);
            let column = |it: &mut Self, scope: &Scope| {
                it.rng.choice(scope.iter().filter(|it| it.1 == Kind::Int).collect::<Vec<_>>()).unwrap().0.clone()
            };
            let (mut on, join) = (
                format!("{} = {}", column(self, &scope), column(self, &own)),
                self.pick(&["", "", "LEFT", "LEFT", "RIGHT", "FULL"]),
            );
            scope.extend(own);
            match self.rng.u8(..6) {
                0 if join != "FULL" && !from.contains("JOIN") => on = self.comparison(&scope, 0),
                1 | 2 if join != "FULL" => on += &format!(" AND {}", self.condition(&scope, 1)),
                _ => {}
            }
            from += &format!(" {join} JOIN {next} ON {on}");
        }
        (from, scope)
    }

    fn query(&mut self, kinds: &[Kind], depth: u8) -> String {
        if depth > 0 && self.one_in(6) {
            let operator = self.pick(&["UNION", "UNION ALL", "INTERSECT", "INTERSECT ALL", "EXCEPT", "EXCEPT ALL"]);
            return format!("({}) {operator} ({})", self.query(kinds, depth - 1), self.query(kinds, depth - 1));
        }
        let (from, scope) = self.from(depth);
        let filter =
            if self.one_in(5) { String::new() } else { format!("WHERE {}", self.condition(&scope, depth + 1)) };
        let (mut visible, mut grouping) = (scope.clone(), String::new());
        if self.one_in(4) {
            visible = (0..self.rng.usize(..3)).map(|_| self.rng.choice(&scope).unwrap().clone()).collect();
            if !visible.is_empty() {
                grouping = format!("GROUP BY {}", visible.iter().map(|(it, _)| &**it).collect::<Vec<_>>().join(", "));
            }
            visible.extend(kinds.iter().map(|&kind| (self.aggregate(kind, &scope), kind)));
            grouping +=
                &format!(" HAVING count(*) >= 0 {} {}", self.pick(&["AND", "OR"]), self.comparison(&visible, 0));
        }
        // An aggregate within a subquery would belong to that.
        let depth = if grouping.is_empty() { depth + 1 } else { 0 };
        let typed = |value: String, kind| {
            if kind == Kind::Text && value.starts_with('\'') { format!("CAST({value} AS TEXT)") } else { value }
        };
        let fields: Vec<_> = kinds.iter().map(|&kind| typed(self.expr(kind, &visible, depth), kind)).collect();
        format!("SELECT {} {} FROM {from} {filter} {grouping}", self.pick(&["", "", "", "DISTINCT"]), fields.join(", "))
    }

    fn top_query(&mut self) -> String {
        let (count, depth) = (self.rng.usize(1..4), self.pick(&[0, 0, 1, 1, 2]));
        let kinds: Vec<_> = (0..count).map(|_| self.pick(&KINDS)).collect();
        let mut query = self.query(&kinds, depth);
        if self.one_in(5) {
            let (table, scope) = self.table();
            let columns: Vec<_> = (0..count).map(|_| self.rng.choice(&scope).unwrap().0.clone()).collect();
            query = format!("SELECT {} FROM {table} WHERE {}", columns.join(", "), self.condition(&scope, 1));
        } else if query.starts_with('(') || self.one_in(8) {
            query = format!("WITH q AS ({query}) SELECT * FROM q");
        }
        if self.one_in(2) {
            return query;
        }
        let direction = self.pick(&["", "DESC"]);
        let key =
            |at| format!("{at} {}", self.pick(&[direction, direction, direction, "DESC NULLS LAST", "NULLS FIRST"]));
        let order = (1..=count).map(key).collect::<Vec<_>>().join(", ");
        format!(
            "{query} ORDER BY {order} {} /* ordered */",
            self.pick(&["", "LIMIT 3", "LIMIT 4 OFFSET 2", "FETCH FIRST 1 ROW ONLY"])
        )
    }
}
