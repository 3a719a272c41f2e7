-- The schema of stampede-cached, version 1. After it, watch each table:
--
--     SELECT stampede.watch('products', 'id', 'shelf');
--
-- Triggers on a watched table write what changed into an outbox, which the feed reads. This is one
-- statement, so any client can run it. It can be run again, upgrades an earlier version, and leaves
-- a later one alone.
DO $schema$
DECLARE
    installed int := 0;
BEGIN

IF current_setting('server_version_num')::int < 150000 THEN
    RAISE 'stampede-cached needs PostgreSQL 15 or later';
END IF;
-- Several processes may run their migrations at once.
PERFORM pg_advisory_xact_lock(x'5354414d'::int, 1);
IF EXISTS (
    SELECT FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace
    WHERE nspname = 'stampede' AND proname = 'version'
) THEN
    installed := stampede.version();
ELSIF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = 'stampede') THEN
    CREATE SCHEMA stampede;
END IF;
IF installed > 1 THEN
    RETURN;
END IF;

IF installed < 1 THEN
    -- A table is watched by its name, so that one which replaces it is noticed.
    CREATE TABLE stampede.watched (
        relation text PRIMARY KEY,
        schema_name name NOT NULL,
        table_name name NOT NULL,
        -- What a program may call it: with its schema, and perhaps without.
        names text[] NOT NULL,
        columns text[] NOT NULL,
        -- How many triggers `watch` made on it.
        triggers int NOT NULL,
        -- The row outlives `unwatch`, for the writes that are still to be read.
        is_active boolean NOT NULL,
        -- What `inspect` last found.
        shape text,
        other_columns text[],
        problem text
    );

    -- Unlogged, which spares writers the WAL. Whatever empties it also starts a new epoch.
    CREATE UNLOGGED TABLE stampede.outbox (
        xid xid8 NOT NULL DEFAULT pg_current_xact_id(),
        at timestamptz NOT NULL DEFAULT clock_timestamp(),
        relation text NOT NULL,
        -- Each is a column's name, U+001F and a value. NULL stands for the whole table.
        changes text[],
        -- Set in a row that replaces pruned ones: the last of their transactions.
        pruned_to xid8
    );
    CREATE INDEX ON stampede.outbox (xid);

    -- Snapshots can be compared only within one epoch. A crash or a failover may lose commits and
    -- use their ids again, and both empty an unlogged table. A restored dump has another origin.
    CREATE UNLOGGED TABLE stampede.epoch (
        origin text PRIMARY KEY,
        id uuid NOT NULL DEFAULT gen_random_uuid(),
        -- The prepared transactions that are older than it. Their rows in the outbox are lost.
        prepared text[] NOT NULL DEFAULT '{}'
    );
END IF;

CREATE OR REPLACE FUNCTION stampede.version() RETURNS int LANGUAGE sql AS 'SELECT 1';

CREATE OR REPLACE FUNCTION stampede.origin() RETURNS text LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF pg_is_in_recovery() THEN
        RAISE 'it is a standby; give the feed the URL of the primary';
    END IF;
    RETURN concat_ws(
        '/',
        (pg_control_system()).system_identifier,
        (SELECT oid FROM pg_database WHERE datname = current_database()),
        'stampede.epoch'::regclass::oid
    );
END $$;

CREATE OR REPLACE FUNCTION stampede.current_epoch() RETURNS uuid LANGUAGE plpgsql STABLE AS $$
DECLARE
    here text := stampede.origin();
BEGIN
    RETURN (SELECT id FROM stampede.epoch WHERE origin = here);
END $$;

-- The name of a table's trigger function, which its triggers' names start with.
CREATE OR REPLACE FUNCTION stampede.recorder(relation text) RETURNS text LANGUAGE sql STABLE AS $$
    SELECT 'stampede_' || left(encode(sha256(convert_to(relation, 'UTF8')), 'hex'), 16)
$$;

-- A table, its partitions and its children, at any depth. Unlike pg_partition_tree, it takes no lock.
CREATE OR REPLACE FUNCTION stampede.family(root oid) RETURNS oid[] LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN ARRAY(
        WITH RECURSIVE family(id) AS (
            SELECT root UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = id
        )
        TABLE family
    );
END $$;

-- Why a column cannot be watched, or NULL.
CREATE OR REPLACE FUNCTION stampede.refusal(root oid, column_name text) RETURNS text
LANGUAGE plpgsql STABLE AS $$
DECLARE
    a pg_attribute;
    base oid;
BEGIN
    SELECT * INTO a FROM pg_attribute
    WHERE attrelid = root AND attname = column_name AND attnum > 0 AND NOT attisdropped;
    IF NOT FOUND THEN
        RETURN 'does not exist';
    END IF;
    base := a.atttypid;
    WHILE (SELECT typtype = 'd' FROM pg_type WHERE oid = base) LOOP
        base := (SELECT typbasetype FROM pg_type WHERE oid = base);
    END LOOP;
    RETURN CASE
        WHEN base <> ALL ('{int2, int4, int8, text, varchar, uuid}'::regtype[]) THEN format(
            'has the type %s, whose text could differ between SQL and Rust; '
            'only integer, text, varchar and uuid columns can be watched',
            format_type(a.atttypid, a.atttypmod))
        WHEN (SELECT NOT collisdeterministic FROM pg_collation WHERE oid = a.attcollation) THEN
            'has a nondeterministic collation, under which different texts are equal'
        WHEN a.attcollation <> 0 AND getdatabaseencoding() = 'SQL_ASCII' THEN
            'is in a SQL_ASCII database, so its text may not be UTF-8'
        WHEN a.attgenerated = 'v' THEN 'is virtual, so a trigger cannot read it'
    END;
END $$;

-- What the catalogue says of a watched table. Its shape changes with all that changes its rows and
-- fires no trigger: DETACH, ATTACH, DROP, a rewrite, or triggers that were disabled for a while.
CREATE OR REPLACE FUNCTION stampede.inspect(
    w stampede.watched,
    OUT shape text, OUT other_columns text[], OUT problem text, OUT misses_writes boolean,
    OUT misses_replication boolean
) LANGUAGE plpgsql STABLE AS $$
DECLARE
    root oid := (
        SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        WHERE nspname = w.schema_name AND relname = w.table_name
    );
    family oid[] := stampede.family(root);
    recorder oid := to_regproc('stampede.' || stampede.recorder(w.relation));
    again text := format('run SELECT stampede.watch(%s)',
        (SELECT string_agg(quote_literal(word), ', ') FROM unnest(w.relation || w.columns) word));
BEGIN
    shape := encode(sha256(convert_to(concat(
        ARRAY(SELECT (oid, relfilenode) FROM pg_class WHERE oid = ANY (family) ORDER BY oid),
        ARRAY(SELECT (inhrelid, xmin)::text FROM pg_inherits WHERE inhrelid = ANY (family) ORDER BY inhrelid, inhparent),
        ARRAY(SELECT (oid, xmin)::text FROM pg_trigger
              WHERE tgrelid = ANY (family) AND tgfoid = recorder ORDER BY oid),
        ARRAY(SELECT (attname, atttypid, attcollation) FROM pg_attribute
              WHERE attrelid = root ORDER BY attnum)
    ), 'UTF8')), 'hex');
    other_columns := ARRAY(
        SELECT attname FROM pg_attribute WHERE attrelid = root AND attnum > 0 AND NOT attisdropped
        AND CASE WHEN attname = ANY (w.columns) THEN stampede.refusal(root, attname) IS NOT NULL ELSE true END
    );
    -- A row trigger has bit 1 in its type. On a plain table it is enabled only for replication.
    -- ENABLE TRIGGER ALL takes that mode away, and that of the TRUNCATE trigger, which has bit 32.
    misses_replication := EXISTS (
        SELECT FROM pg_trigger WHERE tgrelid = ANY (family) AND tgfoid = recorder AND tgtype & 33 <> 0 AND tgenabled = 'O'
    );
    misses_writes := misses_replication AND EXISTS (SELECT FROM pg_subscription_rel WHERE srrelid = ANY (family))
    OR w.triggers <> (
        SELECT count(*) FROM pg_trigger WHERE tgrelid = root AND tgfoid = recorder
        AND (tgenabled IN ('O', 'A') OR tgenabled = 'R' AND tgtype & 1 = 1)
    ) OR EXISTS (SELECT FROM pg_inherits WHERE root IN (inhrelid, inhparent)) AND EXISTS (
        -- A write through a parent or to a partition fires only row triggers.
        SELECT FROM unnest(family) member WHERE NOT EXISTS (
            SELECT FROM pg_trigger
            WHERE tgrelid = member AND tgfoid = recorder AND tgtype & 1 = 1 AND tgenabled IN ('O', 'A')
        )
    );
    problem := CASE
        WHEN root IS NULL THEN
            format('the watched table %s is gone; run SELECT stampede.unwatch(%1$L)', w.relation)
        WHEN misses_writes THEN
            format('triggers of the watched table %s are missing or disabled; %s', w.relation, again)
        ELSE (
            SELECT format('the watched column %I of %s %s; call stampede.watch without it', name, w.relation, why)
            FROM unnest(w.columns) name, stampede.refusal(root, name) why WHERE why IS NOT NULL LIMIT 1
        )
    END;
END $$;

-- Reports as changed each table that has a new shape, or whose triggers cannot be relied on.
CREATE OR REPLACE FUNCTION stampede.record_shapes() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    t record;
BEGIN
    FOR t IN
        SELECT w.relation, now.*, (now.shape, now.problem) IS DISTINCT FROM (w.shape, w.problem) AS is_new
        FROM stampede.watched w, stampede.inspect(w) now WHERE w.is_active
    LOOP
        IF t.is_new OR t.misses_writes THEN
            INSERT INTO stampede.outbox (relation) VALUES (t.relation);
        END IF;
        IF t.is_new THEN
            -- An open migration may hold the row, and must not hold up the feed.
            UPDATE stampede.watched SET shape = t.shape, other_columns = t.other_columns, problem = t.problem
            WHERE relation = (SELECT relation FROM stampede.watched WHERE relation = t.relation FOR UPDATE SKIP LOCKED);
        END IF;
    END LOOP;
END $$;

-- Replaces old rows by one for each table, which only a reader that has missed them takes up.
CREATE OR REPLACE FUNCTION stampede.prune(keep interval) RETURNS void
LANGUAGE plpgsql SET enable_seqscan = off SET jit = off AS $$
DECLARE
    cutoff timestamptz := clock_timestamp() - keep;
BEGIN
    -- Some slack, so that most calls do nothing.
    IF (SELECT at FROM stampede.outbox ORDER BY xid LIMIT 1) < cutoff - keep / 20 THEN
        IF pg_try_advisory_xact_lock(x'5354414d'::int, 2) THEN
            WITH gone AS (
                DELETE FROM stampede.outbox
                WHERE ctid = ANY (ARRAY(SELECT ctid FROM stampede.outbox ORDER BY xid LIMIT 30000)) AND at < cutoff
                RETURNING relation, coalesce(pruned_to, xid) AS xid
            )
            INSERT INTO stampede.outbox (relation, pruned_to) SELECT relation, max(xid) FROM gone GROUP BY relation;
        END IF;
    END IF;
END $$;

-- Starts to watch a table, or replaces its list of columns. Its caller needs the rights of the
-- table's owner and of this schema's.
CREATE OR REPLACE FUNCTION stampede.watch(target regclass, VARIADIC columns text[] DEFAULT '{}') RETURNS void
-- Every write waits behind a CREATE TRIGGER that waits for its lock.
LANGUAGE plpgsql SET lock_timeout = '2s' SET client_min_messages = warning AS $$
DECLARE
    t record;
    recorder text;
    step record;
    is_plain boolean;
    installer regrole := (
        SELECT relowner FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        WHERE nspname = 'stampede' AND relname = 'outbox'
    );
    -- The text of an array of one row's changes, for each name that the row goes by.
    lists text[];
BEGIN
    SELECT format('%I.%I', nspname, relname) AS relation, nspname, relname, relkind, relpersistence, relowner INTO STRICT t
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = target;
    IF t.relkind NOT IN ('r', 'p') OR t.relpersistence = 't' OR t.nspname = 'stampede' THEN
        RAISE '% cannot be watched: it is not a permanent table of yours', t.relation
        USING HINT = 'For a view, watch the tables that it reads.';
    END IF;
    -- A name is taken as it stands if there is such a column, and else as SQL would read it.
    columns := ARRAY(
        SELECT coalesce((
            SELECT attname::text FROM pg_attribute
            WHERE attrelid = target AND (name IN (attname::text, format('"%s"', attname)) OR lower(name) = attname::text)
            ORDER BY attname::text = name DESC LIMIT 1
        ), name)
        FROM unnest(columns) WITH ORDINALITY given(name, place) ORDER BY place
    );
    FOR step IN SELECT name, why FROM unnest(columns) name, stampede.refusal(target, name) why WHERE why IS NOT NULL LOOP
        RAISE 'the column "%" of % %', step.name, t.relation, step.why
        USING HINT = 'Leave it out: a `row` on a column that is not watched is invalidated at any change to its table.';
    END LOOP;
    -- So a program may call this at each start, with no lock and no invalidation.
    IF EXISTS (
        SELECT FROM stampede.watched w, stampede.inspect(w) now
        WHERE w.relation = t.relation AND w.is_active AND w.columns = watch.columns AND now.problem IS NULL
        AND NOT now.misses_replication
    ) THEN
        RETURN;
    END IF;
    -- Each table gets a function of its own, since plans of dynamic SQL are not kept.
    recorder := stampede.recorder(t.relation);
    -- Dropping triggers needs the stronger lock. Taken later, it could deadlock with a writer.
    EXECUTE format('LOCK TABLE %s IN %s EXCLUSIVE MODE', t.relation,
        CASE WHEN to_regproc('stampede.' || recorder) IS NULL THEN 'SHARE ROW' ELSE 'ACCESS' END);
    lists := ARRAY(
        SELECT format('ARRAY[%s]', coalesce(
            string_agg(format('concat(%L, %s.%I)', name || chr(31), alias, name), ', ') FILTER (WHERE name IS NOT NULL),
            quote_literal('')))
        FROM unnest('{OLD, NEW, r}'::text[]) WITH ORDINALITY aliases(alias, place) LEFT JOIN unnest(columns) name ON true
        GROUP BY place ORDER BY place
    );
    EXECUTE format('DROP FUNCTION IF EXISTS stampede.%I CASCADE', recorder);
    EXECUTE format(
        'CREATE FUNCTION stampede.%I() RETURNS trigger LANGUAGE plpgsql '
        'SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS %L',
        recorder,
        format($body$
DECLARE
    changed text[];
BEGIN
    BEGIN
        IF TG_LEVEL = 'ROW' THEN
            changed := CASE TG_OP WHEN 'DELETE' THEN %2$s WHEN 'INSERT' THEN %3$s ELSE %2$s || %3$s END;
        ELSIF TG_OP = 'UPDATE' THEN
            changed := ARRAY(SELECT unnest(%4$s) FROM (TABLE old_rows UNION ALL TABLE new_rows) r LIMIT %5$s + 1);
        ELSIF TG_OP = 'INSERT' THEN
            changed := ARRAY(SELECT unnest(%4$s) FROM new_rows r LIMIT %5$s + 1);
        ELSIF TG_OP = 'DELETE' THEN
            changed := ARRAY(SELECT unnest(%4$s) FROM old_rows r LIMIT %5$s + 1);
        END IF;
        %6$s
    EXCEPTION WHEN OTHERS THEN
        -- A column was renamed or dropped, or a value has no form in UTF-8, which the feed reads.
        -- The write goes on, and counts for the whole table.
        changed := NULL;
    END;
    IF cardinality(changed) = 0 THEN
        RETURN NULL;
    END IF;
    INSERT INTO stampede.outbox (relation, changes)
    VALUES (%1$L, CASE WHEN cardinality(changed) <= %5$s AND pg_column_size(changed) < 500000 THEN changed END);
    -- While no feed runs, a few writers prune. At a stricter isolation level that could fail them.
    IF pg_current_xact_id()::text::bigint %% 251 = 0 AND current_setting('transaction_isolation') = 'read committed' THEN
        BEGIN
            PERFORM stampede.prune('10 minutes');
        EXCEPTION WHEN insufficient_privilege THEN
            NULL;
        END;
    END IF;
    RETURN NULL;
END
$body$, t.relation, lists[1], lists[2], lists[3], 2000 * greatest(cardinality(columns), 1),
        CASE WHEN getdatabaseencoding() <> 'UTF8' THEN 'PERFORM convert_to(changed::text, ''UTF8'');' END));
    -- It runs as its owner, and the caller may be a person or a role that is soon gone.
    IF pg_has_role(installer, 'USAGE') THEN
        EXECUTE format('ALTER FUNCTION stampede.%I OWNER TO %s', recorder, installer);
    END IF;
    -- Without this, the table's owner might be unable to add a partition.
    EXECUTE format('GRANT EXECUTE ON FUNCTION stampede.%I TO %s', recorder, t.relowner::regrole);

    -- Statement triggers are the cheaper, but a write through a parent or to a partition skips them,
    -- and so does logical replication.
    is_plain := t.relkind = 'r' AND NOT EXISTS (SELECT FROM pg_inherits WHERE target IN (inhrelid, inhparent));
    FOR step IN
        SELECT c.oid::regclass AS member, recorder || '_' || suffix AS name, event, level, mode
        FROM pg_class c, LATERAL (VALUES
            ('insert', 'INSERT', 'REFERENCING NEW TABLE new_rows', '', is_plain),
            ('update', 'UPDATE', 'REFERENCING OLD TABLE old_rows NEW TABLE new_rows', '', is_plain),
            ('delete', 'DELETE', 'REFERENCING OLD TABLE old_rows', '', is_plain),
            ('truncate', 'TRUNCATE', '', 'ALWAYS', relkind <> 'f'),
            -- Partitions inherit this one.
            ('row', 'INSERT OR UPDATE OR DELETE', 'FOR EACH ROW',
                CASE WHEN is_plain THEN 'REPLICA' ELSE 'ALWAYS' END, c.oid = target OR NOT relispartition)
        ) triggers(suffix, event, level, mode, is_wanted)
        WHERE c.oid = ANY (stampede.family(target)) AND is_wanted
    LOOP
        EXECUTE format('CREATE TRIGGER %I AFTER %s ON %s %s EXECUTE FUNCTION stampede.%I()',
            step.name, step.event, step.member, step.level, recorder);
        EXECUTE format('ALTER TABLE %s ENABLE %s TRIGGER %I', step.member, step.mode, step.name);
    END LOOP;

    DELETE FROM stampede.watched WHERE relation = t.relation;
    INSERT INTO stampede.watched VALUES (
        t.relation, t.nspname, t.relname,
        ARRAY[t.relation] || CASE
            WHEN pg_table_is_visible(target) OR NOT EXISTS (
                SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
                WHERE nspname = 'public' AND relname = t.relname
            ) THEN ARRAY[quote_ident(t.relname)]
        END,
        columns, CASE WHEN is_plain THEN 5 ELSE 2 END, true
    );
    -- This also shows that the trigger function's owner may write to the outbox.
    PERFORM stampede.record_shapes();
EXCEPTION WHEN lock_not_available THEN
    RAISE '% cannot be watched now: another transaction has held a lock on it for 2 s', t.relation
    USING ERRCODE = 'lock_not_available', HINT = 'Try again when that transaction has ended.';
WHEN insufficient_privilege THEN
    RAISE '% cannot be watched: %', target, SQLERRM USING ERRCODE = 'insufficient_privilege',
    HINT = 'Call it as a role that owns both the table and the schema stampede, or is a member of their owners.';
END $$;

-- Stops watching a table, which may have been dropped or renamed. It does nothing for any other.
CREATE OR REPLACE FUNCTION stampede.unwatch(target text) RETURNS void
LANGUAGE plpgsql SET lock_timeout = '2s' SET client_min_messages = warning AS $$
DECLARE
    written text := coalesce(
        (SELECT format('%I.%I', nspname, relname) FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
         WHERE c.oid = to_regclass(target)),
        (SELECT string_agg(quote_ident(part), '.') FROM unnest(parse_ident(target)) part)
    );
    gone text;
BEGIN
    FOR gone IN
        UPDATE stampede.watched SET is_active = false
        WHERE relation = written OR written = ANY (names) AND schema_name = ANY (current_schemas(false))
        RETURNING relation
    LOOP
        EXECUTE format('DROP FUNCTION IF EXISTS stampede.%I CASCADE', stampede.recorder(gone));
    END LOOP;
END $$;

-- The rows that the calling statement sees, and the snapshot `since` did not. Rows are not written
-- in the order of their commits, so no single number could serve as the cursor.
CREATE OR REPLACE FUNCTION stampede.unread(since pg_snapshot) RETURNS SETOF stampede.outbox
LANGUAGE plpgsql STABLE SET enable_seqscan = off SET jit = off AS $$
DECLARE
    first_new xid8 := pg_snapshot_xmax(since);
    ended xid8[] := ARRAY(SELECT x FROM pg_snapshot_xip(since) x WHERE pg_visible_in_snapshot(x, pg_current_snapshot()));
BEGIN
    RETURN QUERY SELECT * FROM stampede.outbox
    WHERE (xid >= first_new OR xid = ANY (ended))
    AND (pruned_to IS NULL OR pruned_to >= first_new OR pruned_to >= ANY (ended));
END $$;

-- The feed calls the functions below, and needs only USAGE on this schema for that. Later versions
-- keep them, so that old and new programs can share a database.

CREATE OR REPLACE FUNCTION stampede.upkeep() RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    in_doubt text[] := ARRAY(SELECT transaction FROM pg_prepared_xacts WHERE database = current_database());
BEGIN
    IF stampede.current_epoch() IS NULL THEN
        INSERT INTO stampede.epoch (origin, prepared) VALUES (stampede.origin(), in_doubt) ON CONFLICT DO NOTHING;
        IF FOUND THEN
            DELETE FROM stampede.epoch WHERE origin <> stampede.origin();
            -- A dump brings rows with another server's transaction ids.
            DELETE FROM stampede.outbox WHERE xid >= pg_snapshot_xmax(pg_current_snapshot());
        END IF;
    END IF;
    UPDATE stampede.epoch SET prepared = ARRAY(SELECT unnest(prepared) INTERSECT SELECT unnest(in_doubt))
    WHERE NOT prepared <@ in_doubt;
    IF FOUND THEN
        INSERT INTO stampede.outbox (relation) SELECT relation FROM stampede.watched WHERE is_active;
    END IF;
    PERFORM stampede.record_shapes();
    PERFORM stampede.prune('1 minute');
END $$;

CREATE OR REPLACE FUNCTION stampede.status() RETURNS json
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN json_build_object('epoch', stampede.current_epoch(), 'snapshot', pg_current_snapshot(), 'tables', ARRAY(
        SELECT json_build_object('names', names, 'columns', columns, 'other_columns', other_columns, 'problem', problem)
        FROM stampede.watched WHERE is_active
    ));
END $$;

-- What was written to each table since a snapshot. With NULL, every table counts as changed.
CREATE OR REPLACE FUNCTION stampede.changes(since pg_snapshot) RETURNS json
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN json_build_object('epoch', stampede.current_epoch(), 'snapshot', pg_current_snapshot(), 'tables', ARRAY(
        WITH unread AS (
            SELECT relation, changes FROM stampede.unread(since)
            UNION ALL SELECT relation, NULL FROM stampede.watched WHERE since IS NULL
        ), tables AS (
            SELECT relation, bool_and(changes IS NOT NULL) AND sum(cardinality(changes)) <= 20000 AS is_listed
            FROM unread GROUP BY relation
        )
        SELECT json_build_object('names', names, 'columns', columns, 'other_columns', other_columns, 'changes',
            CASE WHEN is_listed THEN ARRAY(SELECT DISTINCT unnest(changes) FROM unread WHERE relation = w.relation) END)
        FROM tables JOIN stampede.watched w USING (relation)
    ));
END $$;

-- For `stampede doctor`; it changes nothing. `waiting` is the age in seconds of the oldest row that
-- `since` has not seen, or with NULL of any row.
CREATE OR REPLACE FUNCTION stampede.diagnose(since pg_snapshot) RETURNS json
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN json_build_object(
        'version', stampede.version(),
        'epoch', stampede.current_epoch(),
        'waiting', (SELECT extract(epoch FROM clock_timestamp() - min(at)) FROM stampede.unread(coalesce(since, '1:1:'))),
        'tables', ARRAY(
            SELECT json_build_object('name', relation, 'columns', columns, 'problem', now.problem)
            FROM stampede.watched w, stampede.inspect(w) now WHERE is_active ORDER BY relation
        )
    );
END $$;

-- The database's default privileges may withhold them.
GRANT EXECUTE ON FUNCTION stampede.upkeep, stampede.status, stampede.changes, stampede.diagnose TO PUBLIC;

END $schema$;
