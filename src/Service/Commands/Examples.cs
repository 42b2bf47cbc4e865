using System.CommandLine;
using System.CommandLine.Help;
using System.CommandLine.Invocation;

namespace CdcService.Commands;

/// <summary>Wraps the action of <c>--help</c>, and prints examples after the usual help.</summary>
internal sealed class Examples(HelpAction help) : SynchronousCommandLineAction
{
    private static readonly string[] Lines =
    [
        "tail postgres://app@localhost/shop --table orders",
        "tail 'host=localhost dbname=shop' | jq .after",
        "init postgres://cdc@db.example.com/shop",
        "init postgres://cdc@db.example.com/shop --sink kafka --sink audit --table orders --yes",
        "check",
        "check --strict --config /etc/cdc/cdc.json",
        "doctor",
        "run",
        "run --until-caught-up --config /etc/cdc/cdc.json",
        "status --json",
        "documents show catalog 42",
        "backfill orders --sink index --where 'id > 1000'",
        "verify --sink index --repair",
        "audit verify",
        "audit verify --public-key audit.pub --directory audit --checkpoints checkpoints.jsonl",
        "audit history orders 7 --at 2026-01-05T09:30:00Z",
        "audit log --table orders --since 2026-01-05 --context user=ann",
        "audit log --transaction 741 --html > report.html",
        "audit as-of orders 2026-01-05T09:30:00Z --csv",
        "audit prune --before 2026-01-01 --archive /mnt/cold/audit",
        "audit erase customers 7 --reason 'Request 4711' --yes",
        "audit index",
        "search blue cups",
        "reindex --sink index",
        "replay --sink events",
        "import debezium connector.json --bootstrap-servers kafka:9092 > cdc.json",
        "import debezium http://connect:8083 --connector shop --worker connect-distributed.properties > cdc.json",
        "debezium compare --duration 5min",
        "plugins",
        "resync --yes",
        "reset --yes",
        "teardown --yes",
        "completion bash > ~/.local/share/bash-completion/completions/cdc",
        "completion fish > ~/.config/fish/completions/cdc.fish",
    ];

    public override bool ClearsParseErrors => true;

    public static void AddTo(RootCommand root)
    {
        var option = root.Options.OfType<HelpOption>().Single();
        option.Action = new Examples((HelpAction)option.Action!);
    }

    public override int Invoke(ParseResult parseResult)
    {
        var code = help.Invoke(parseResult);
        var shown = LinesFor(parseResult.CommandResult.Command).Select(line => $"  cdc {line}");
        Console.WriteLine("Examples:\n" + string.Join('\n', shown));
        return code;
    }

    /// <summary>Picks all of a command's examples. The root command gets one example each of the first six commands.</summary>
    private static IEnumerable<string> LinesFor(Command command)
    {
        if (command is RootCommand)
        {
            return Lines
                .DistinctBy(line => line.Split(' ')[0])
                .Take(6);
        }

        var path = command.Parents.First() is Command parent and not RootCommand ? $"{parent.Name} {command.Name}" : command.Name;
        return Lines.Where(line => line.StartsWith(path, StringComparison.Ordinal));
    }
}
