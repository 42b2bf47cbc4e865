using BenchmarkDotNet.Attributes;
using BenchmarkDotNet.Columns;
using BenchmarkDotNet.Configs;
using BenchmarkDotNet.Exporters;
using BenchmarkDotNet.Jobs;
using BenchmarkDotNet.Loggers;
using BenchmarkDotNet.Running;
using BenchmarkDotNet.Toolchains.InProcess.Emit;
using CdcService.Replication;
using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Events;
using CdcService.Replication.Transactions;
using CdcService.Sinks;
using CdcService.Support;

namespace CdcService.Benchmarks;

/// <summary>The work for one row, from the server's own messages to its event, with no network and no sink.</summary>
[MemoryDiagnoser]
public class RowBenchmarks
{
    private const int Rows = 10_000;
    private static readonly JsonFormat Json = new();
    private static readonly TransactionAssembler Assembler = new(new SpoolSpace(Path.GetTempPath(), long.MaxValue), default);
    private static List<byte[]> _messages = [];
    private ChangeBuffer _buffer = new();

    [Benchmark(OperationsPerInvoke = Rows)]
    public long Decode() => Run(format: null);

    [Benchmark(OperationsPerInvoke = Rows)]
    public long DecodeAndEncode() => Run(Json);

    internal static async Task RunAsync(Backlog backlog)
    {
        var messages = await backlog.Database.ColumnAsync<byte[]>(
            $"select data from pg_logical_slot_peek_binary_changes('{backlog.Base}', null, {Rows / 100 * 102},"
            + " 'proto_version', '1', 'publication_names', 'cdc')");
        if (messages.Count(message => message[0] == 'I') != Rows)
            throw new InvalidOperationException($"The backlog must have at least {Rows} rows.");

        // The table is described once, as it is in a stream.
        await using var source = await SourceDatabase.ConnectAsync(backlog.Url, default);
        foreach (var message in messages)
        {
            if (Assembler.Accept(message)?.Transaction is { Relations: [{ IsSettled: false } relation] } spool)
                await new TableCatalog(new TypeCatalog([]), []).ResolveAsync(source, relation, spool.Transaction, default);
        }

        _messages = messages.FindAll(message => message[0] != 'R');
        using var directory = new TempDirectory();
        var quiet = ManualConfig.CreateEmpty()
            .AddColumnProvider(DefaultColumnProviders.Instance)
            .AddLogger(NullLogger.Instance)
            .AddJob(Job.ShortRun.WithToolchain(InProcessEmitToolchain.Instance))
            .WithArtifactsPath(directory.Root);
        var summary = BenchmarkRunner.Run<RowBenchmarks>(quiet);
        MarkdownExporter.GitHub.ExportToLog(summary, ConsoleLogger.Default);
    }

    private long Run(ChangeFormat? format)
    {
        long bytes = 0;
        foreach (var received in _messages)
        {
            var spool = Assembler.Accept(received)?.Transaction;
            for (var ordinal = 1; spool?.TryRead(out var message, out _, out var relation) == true; ordinal++)
            {
                var position = new Position(spool.Transaction.CommitLsn, ordinal);
                var change = ChangeDecoder.DecodeRow(_buffer, message, streamed: false, relation!, position);
                _buffer.Add(change with { Transaction = spool.Transaction });
                if (!_buffer.IsFull)
                    continue;
                for (var i = 0; i < _buffer.Count; i++)
                    bytes += format is null ? _buffer[i].Weight : _buffer.Encode(i, format).Length;
                var sizes = _buffer.Used;
                _buffer.Release();
                _buffer = new ChangeBuffer(sizes);
            }
        }

        return bytes;
    }
}
