-- The body of the event trigger's function. DdlTrigger.cs fills in the names between @ signs.
-- All work is inside blocks that turn an error into a warning, so the application's DDL never fails because of it.
declare
    main name := @main@;
    companion name := @companion@;
    touched oid[];
    relation oid;
    member record;
    target name;
    context text;
    statement text;
    statements text[];
    kind text;
    counts jsonb;
    ordinal int;
begin
    if tg_tag like '% PUBLICATION' then
        return;
    end if;

    begin
        if not exists (select from pg_publication where pubname = main and split_part(obj_description(oid, 'pg_publication'), chr(10), 1) = @comment@) then
            return;
        end if;

        if tg_event = 'ddl_command_start' then
            -- The server refuses SET UNLOGGED on a published table, so one that this transaction has published is taken out first.
            get diagnostics context = pg_context;
            statement := lower(current_query() || context);
            for member in
                select r.prrelid as oid, p.pubname from pg_publication_rel r join pg_publication p on p.oid = r.prpubid join pg_class c on c.oid = r.prrelid
                where statement ~ 'set\s+unlogged' and p.pubname in (main, companion) and age(r.xmin) <= 0
                  and statement ~ ('[\s."]' || regexp_replace(lower(c.relname), '\W', '.', 'g') || '"?\s[^;]*set\s+unlogged')
            loop
                execute format('alter publication %I drop table only %s', member.pubname, member.oid::regclass);
            end loop;
            return;
        elsif tg_event = 'ddl_command_end' then
            touched := array(
                select distinct coalesce(
                    (select indrelid from pg_index where indexrelid = objid and classid = 'pg_class'::regclass),
                    (select conrelid from pg_constraint where oid = objid and classid = 'pg_constraint'::regclass),
                    objid)
                from pg_event_trigger_ddl_commands()
                where classid in ('pg_class'::regclass, 'pg_constraint'::regclass) and not in_extension and schema_name <> 'pg_temp');
        else
            -- A key can also go with a column, a type or a parent table's constraint.
            touched := array(
                select distinct case object_type when 'table column' then objid else to_regclass(format('%I.%I', address_names[1], address_names[2]))::oid end
                from pg_event_trigger_dropped_objects() where object_type in ('table column', 'table constraint') and not is_temporary);
        end if;
    exception when others then
        raise warning 'cdc could not follow this statement: %', sqlerrm;
        return;
    end;

    -- Step 1: publish new tables, and move each published one to where its replica identity allows.
    begin
        for relation in
            select unnest(touched)
            union
            -- A dropped index no longer says whose it was.
            select c.oid from pg_class c where c.relreplident = 'i' and tg_tag = 'DROP INDEX' and not exists (select from pg_index where indrelid = c.oid and indisreplident)
        loop
            select r.prrelid as oid, p.pubname, @filter@ as filter into member
            from pg_publication_rel r join pg_publication p on p.oid = r.prpubid
            where p.pubname in (main, companion) and r.prrelid = any (relation || array(select relid::oid from pg_partition_ancestors(relation)));
            if not found then
                -- A table with a filter is left to cdc, which checks the filter first.
                select c.oid, null::name as pubname, '' as filter into member
                from pg_class c join pg_namespace n on n.oid = c.relnamespace
                where c.oid = relation and c.relkind in ('r', 'p') and c.relpersistence = 'p' and not c.relispartition and (@wanted@)
                  and tg_event = 'ddl_command_end' and tg_tag in ('CREATE TABLE', 'CREATE TABLE AS', 'SELECT INTO', 'CREATE SCHEMA');
                continue when not found;
            end if;

            -- While the rest of a tree is known to have an identity, only the part that was touched is checked.
            with recursive tree (oid) as (
                select case when member.pubname = main then relation else member.oid end
                union all
                select child from tree, unnest(array(
                    select inhrelid from pg_inherits where inhparent = tree.oid and (select relispartition from pg_class where oid = inhrelid))) child)
            select case when exists (
                select from tree, lateral (select from pg_class c, pg_class leaf where c.oid = member.oid and leaf.oid = tree.oid and (@fault@) is not null offset 0) faulty)
                then companion else main end
            into target;
            continue when target = member.pubname or (target = main and member.filter <> '');
            if member.pubname is not null then
                execute format('alter publication %I drop table only %s', member.pubname, member.oid::regclass);
            end if;
            execute format('alter publication %I add table only %s %s', target, member.oid::regclass, member.filter);
        end loop;
    exception when others then
        raise warning 'cdc could not update its publication, and will at its next poll: %', sqlerrm;
    end;

    -- Step 2: find the statement's text. It is left out unless it is surely this statement alone, since the rest of the
    -- client's query, or the function that runs it, may hold anything.
    begin
        get diagnostics context = pg_context;
        kind := substring(lower(tg_tag) from '^(?:(?:create|alter|drop) table|create index)');
        if strpos(context, chr(10)) = 0 and tg_tag <> 'CREATE SCHEMA' and length(current_query()) <= 100000 then
            statement := btrim(current_query(), E'; \t\r\n');
        end if;

        if strpos(statement, ';') > 0 then
            -- Dollar quotes, escapes and nested comments could hide where a statement ends.
            statements := case when statement !~ '[$\\]|/\*(?:[^*]|\*+[^*/])*/\*' then array(
                select btrim(regexp_replace(part[1], '^(?:\s|--[^\n]*\n|/\*(?:[^*]|\*+[^*/])*\*+/)+', ''), E' \t\r\n')
                from regexp_matches(statement, '((?:[^;''"/-]|''[^'']*''|"[^"]*"|--[^\n]*(?:\n|$)|/\*(?:[^*]|\*+[^*/])*\*+/|-(?!-)|/(?!\*))+)', 'g') part) end;
            statement := null;
            if cardinality(statements) = 1 then
                statement := statements[1];
            elsif kind is not null and not exists (select from unnest(statements) text where text ~* '^(rollback|abort)') then
                -- The nth time that a query fires this for a kind of statement is for its nth statement of that kind.
                counts := coalesce(nullif(current_setting(@counter@, true), ''), '{}')::jsonb;
                if counts ->> 'query' is distinct from extract(epoch from statement_timestamp())::text then
                    counts := jsonb_build_object('query', extract(epoch from statement_timestamp())::text);
                end if;
                ordinal := coalesce((counts ->> kind)::int, 0) + 1;
                if tg_event = 'ddl_command_end' then
                    perform set_config(@counter@, (counts || jsonb_build_object(kind, ordinal))::text, false);
                end if;
                statement := (array(
                    select text from unnest(statements) with ordinality s (text, place)
                    where text ~* ('^' || replace(kind, ' ', '\s+(?:(?:global|local|temp|temporary|unlogged|unique)\s+)*') || '\M') order by place))[ordinal];
            end if;
        end if;
    exception when others then
        statement := null;
    end;

    -- Step 3: put an event in the log for each captured table that the statement was about.
    begin
        for member in
            select r.prrelid as oid, n.nspname::text as schema, c.relname::text as name, @filter@ <> '' as is_filtered
            from pg_publication_rel r join pg_publication p on p.oid = r.prpubid join pg_class c on c.oid = r.prrelid join pg_namespace n on n.oid = c.relnamespace
            where p.pubname in (main, companion) and (tg_event = 'ddl_command_end' or tg_tag <> 'ALTER TABLE')
              and r.prrelid = any (touched || array(select relid::oid from unnest(touched) oid, pg_partition_ancestors(oid)))
        loop
            perform pg_logical_emit_message(true, @prefix@, convert_to(json_build_object(
                'version', 1, 'oid', member.oid::int8, 'schema', member.schema, 'table', member.name, 'command', tg_tag,
                'statement', case when not member.is_filtered then statement end)::text, 'UTF8'));
        end loop;

        if tg_event = 'sql_drop' then
            for member in
                select t.objid as oid, t.schema_name as schema, t.object_name as name
                from pg_event_trigger_dropped_objects() t join pg_event_trigger_dropped_objects() r on r.address_names = t.address_names
                where t.object_type = 'table' and r.object_type = 'publication relation' and r.address_args[1] in (main, companion)
            loop
                perform pg_logical_emit_message(true, @prefix@, convert_to(json_build_object(
                    'version', 1, 'oid', member.oid::int8, 'schema', member.schema, 'table', member.name, 'command', tg_tag, 'statement', statement)::text, 'UTF8'));
            end loop;
        end if;
    exception when others then
        raise warning 'cdc could not record this statement: %', sqlerrm;
    end;
end
