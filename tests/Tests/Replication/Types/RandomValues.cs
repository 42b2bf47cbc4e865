namespace CdcService.Tests;

/// <summary>
/// For each built-in type, a SQL expression that gives a random value. The server's <c>setseed</c> makes them repeatable.
/// </summary>
internal static class RandomValues
{
    public const string Functions = """
        create function n(low numeric, high numeric) returns numeric language sql
            as 'select floor(low + random()::numeric * (high - low + 1))';
        create function pick(variadic items text[]) returns text language sql as 'select items[n(1, cardinality(items))]';
        create function words() returns text language sql as $$
            select coalesce(string_agg(pick('a', 'Z', ' ', '"', '\', ',', ';', '(', ')', '{', '}', '''', '=>', 'NULL', '[', '/',
                                            e'\n', e'\r', e'\t', e'\b', e'\f', e'\x01', e'\x1f', e'\x7f',
                                            'é', 'ÿ', current_setting('test.wide')), ''), '')
            from generate_series(1, n(0, 6))
        $$;
        create function f() returns float8 language sql as 'select (random() - 0.5) * 10.0 ^ n(-30, 30)';
        create function pt() returns text language sql as $$ select format('(%s,%s)', f(), f()) $$;
        create function moment() returns timestamp language sql as $$
            select pick('infinity', '-infinity', (timestamp '2026-01-01' + n(0, 1e8) * interval '1 s')::text,
                        (timestamp '1880-01-01' + random() * interval '200 years')::text,
                        (timestamp '4000-01-01 BC' + random() * interval '30000 years')::text)::timestamp
        $$;
        create function doc() returns text language sql as $$
            select pick('null', 'true', '1.10', '1e400', '[]', to_json(words())::text,
                        format(e'{ "a" :\r\n [%s, {"b":%s}]\t}', n(0, 1e30), to_json(words())))
        $$
        """;

    public static readonly Dictionary<string, string> ByType = WithRanges(new()
    {
        ["bool"] = "random() < 0.5",
        ["bytea"] = "decode(left(md5(random()::text), n(0, 16)::int * 2), 'hex')",
        ["char"] = "pick('a', '\"', '\\', ',', '')",
        ["name"] = "words()",
        ["text"] = "words()",
        ["bpchar"] = "words()",
        ["varchar"] = "words()",
        ["refcursor"] = "words()",
        ["int2"] = "n(-32768, 32767)",
        ["int4"] = "n(-2147483648, 2147483647)",
        ["int8"] = "pick('-9223372036854775808', '9223372036854775807', n(-1e18, 1e18)::text)",
        ["float4"] = "pick('NaN', 'Infinity', '-Infinity', '-0', '1e-45', f()::text, random()::text)",
        ["float8"] = "pick('NaN', 'Infinity', '-Infinity', '-0', '5e-324', f()::text, random()::text)",
        ["numeric"] = "pick('NaN', 'Infinity', '-Infinity', '0.000', f()::text, n(-1e40, 1e40) || '.' || n(0, 1e30))",
        ["money"] = "n(-1e9, 1e9) / 100",
        ["oid"] = "n(0, 4294967295)",
        ["xid"] = "n(0, 4294967295)",
        ["xid8"] = "n(0, 1e18)",
        ["cid"] = "n(0, 1000)",
        ["tid"] = "format('(%s,%s)', n(0, 1e6), n(0, 200))",
        ["int2vector"] = "pick('', '-5', format('%s %s', n(0, 99), n(0, 99)))",
        ["oidvector"] = "pick('', format('%s %s', n(0, 99), n(0, 1e9)))",
        ["json"] = "doc()",
        ["jsonb"] = "doc()",
        ["jsonpath"] = "pick('$', '$.a[*] ? (@ > 1.5)', 'strict $.\"a b\"')",
        ["xml"] = "xmlelement(name a, xmlattributes(pick('x\"y', 'é') as b), pick('1 < 2', e'a\\nb'))",
        ["uuid"] = "md5(random()::text)",
        ["date"] = "moment()::date",
        ["time"] = "pick('24:00', (time '00:00' + random() * interval '1 day')::text)",
        ["timetz"] = "(time '00:00' + random() * interval '1 day') || pick('+00', '-08', '+05:45', '+00:19:32')",
        ["timestamp"] = "moment()",
        ["timestamptz"] = "moment()::timestamptz",
        ["interval"] = "make_interval(0, n(-30, 30)::int, 0, n(-3, 3)::int, 0, 0, n(-1, 1) * random() * 1e6)",
        ["point"] = "pt()",
        ["lseg"] = "format('[%s,%s]', pt(), pt())",
        ["path"] = "format('[%s,%s]', pt(), pt())",
        ["box"] = "format('%s,%s', pt(), pt())",
        ["polygon"] = "format('(%s,%s,%s)', pt(), pt(), pt())",
        ["line"] = "format('{1,%s,%s}', f(), f())",
        ["circle"] = "format('<%s,%s>', pt(), random())",
        ["inet"] = "pick('::1/64', format('10.0.%s.1', n(0, 255)))",
        ["cidr"] = "pick('2001:db8::/32', format('10.%s.0.0/16', n(0, 255)))",
        ["macaddr"] = "left(md5(random()::text), 12)",
        ["macaddr8"] = "left(md5(random()::text), 16)",
        ["bit"] = "n(0, 1)",
        ["varbit"] = "left(n(0, 1e6)::int::bit(32)::text, n(0, 32)::int)",
        ["tsvector"] = "to_tsvector('simple', 'fat rats ' || n(0, 99))",
        ["tsquery"] = "pick('a & !b', '''x y'':* <-> c')",
        ["aclitem"] = "pick('postgres=r*w/postgres', '=r/postgres')",
        ["pg_lsn"] = "format('%s/%s', n(0, 99), n(0, 1e7))",
        ["pg_snapshot"] = "format('10:%s:10,14', n(20, 99))",
        ["txid_snapshot"] = "format('10:%s:', n(20, 99))",
        ["regclass"] = "pick('pg_class', 'information_schema.tables')",
        ["regcollation"] = "'\"C\"'",
        ["regconfig"] = "pick('simple', 'english')",
        ["regdictionary"] = "'simple'",
        ["regnamespace"] = "pick('public', 'pg_catalog')",
        ["regoper"] = "'||/'",
        ["regoperator"] = "'+(int,int)'",
        ["regproc"] = "'now'",
        ["regprocedure"] = "'substr(text,int)'",
        ["regrole"] = "'postgres'",
        ["regtype"] = "pick('int[]', 'timestamptz')",
    });

    /// <summary>Types that only the server itself can make a value of.</summary>
    public static readonly string[] Internal =
    [
        "pg_node_tree", "pg_ndistinct", "pg_dependencies", "pg_mcv_list",
        "pg_brin_bloom_summary", "pg_brin_minmax_multi_summary", "gtsvector",
    ];

    private static Dictionary<string, string> WithRanges(Dictionary<string, string> types)
    {
        (string Prefix, string Element)[] ranges =
            [("int4", "int2"), ("int8", "int4"), ("num", "numeric"), ("ts", "timestamp"), ("tstz", "timestamptz"), ("date", "date")];
        foreach (var (prefix, element) in ranges)
        {
            types[prefix + "range"] = $"pick('empty', format('[\"%s\",)', {types[element]}))";
            types[prefix + "multirange"] = $"pick('{{}}', format('{{(,\"%s\")}}', {types[element]}))";
        }

        return types;
    }
}
