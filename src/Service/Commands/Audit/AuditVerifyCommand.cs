using System.CommandLine;
using CdcService.Configuration;
using CdcService.Replication;
using CdcService.Replication.Monitoring;
using CdcService.Replication.State;
using CdcService.Sinks.Audit;
using CdcService.Sinks.Audit.Checking;
using CdcService.Sinks.Audit.Records;
using CdcService.Sinks.Audit.Signing;
using CdcService.Telemetry;
using Microsoft.Extensions.Logging;

namespace CdcService.Commands.Audit;

internal static class AuditVerifyCommand
{
    private static readonly Option<string> Head = new("--head")
    {
        Description = "The head hash that an earlier check printed. With it, cdc detects records that were cut off the log's end.",
        HelpName = "HASH",
    };

    private static readonly Option<string> Checkpoints = AuditCommand.PathOption<string>(
        "--checkpoints",
        "FILE",
        "A file of signed checkpoints that you kept elsewhere. With it, cdc detects a log that was cut off or rewritten.");

    private static readonly Option<string> Directory = AuditCommand.PathOption<string>(
        "--directory", "DIR", "Check this log or archive by itself, with no configuration.");

    private static readonly Option<string> KeyFile = AuditCommand.PathOption<string>(
        "--key-file", "FILE", "With --directory: a file that holds the log's secret key.");

    public static Command Create()
    {
        var command = new Command("verify", "Check the log's hash chain, and name the first record that breaks it.")
        {
            Head, AuditCommand.PublicKey, Checkpoints, AuditCommand.Archives, Directory, KeyFile,
            CommandLine.Sink, CommandLine.Json, CommandLine.Config,
        };
        command.SetAction(async (parsed, _) =>
        {
            using var logging = new Logging();
            var (verdict, isArchive) = await VerifyAsync(parsed, RequestOf(parsed), logging.Logger);
            foreach (var warning in verdict.Warnings)
                logging.Logger.Notice(warning);
            if (parsed.GetValue(CommandLine.Json))
                PrintJson(verdict);
            else
                PrintText(verdict, isArchive);
            return verdict.Problem is null ? ExitCode.Success : ExitCode.Failure;
        });
        return command;
    }

    /// <summary>Runs a check of a configured log, and adds to it that the log reaches as far as the pipeline's state says.</summary>
    public static async Task<AuditVerdict> AgainstStateAsync(
        PipelineOptions options, string sink, ILogger logger, Func<Task<AuditVerdict>> verify)
    {
        // The state is read first, because a running service may append meanwhile. A state that was read after the log
        // could be ahead of it, and the log would seem to have lost its end.
        var acknowledged = await RecordOfAsync(options, sink, logger);
        var verdict = await verify();
        if (verdict.Problem is null && acknowledged is { AcceptedGap: null } && acknowledged.FaultOf(verdict.End) is { } fault)
            return verdict with { Problem = $"The log {fault}." };
        return verdict;
    }

    /// <summary>Says how far the signatures reach. Null if they were not checked.</summary>
    public static string? DescribeSignatures(AuditVerdict verdict)
    {
        if (verdict is not { Problem: null, SignedUpTo: { } signed })
            return null;
        return signed >= verdict.Range.Last
            ? $"Signed up to the last record, {signed:N0}."
            : $"Signed up to record {signed:N0}. The {verdict.Range.Last - signed:N0} record(s) after it are not signed, and not proven.";
    }

    private static VerifyRequest RequestOf(ParseResult parsed)
    {
        if (parsed.GetValue(Head)?.Trim() is { } given && (given.Length != 64 || !given.All(char.IsAsciiHexDigit)))
            throw new CdcException(CdcErrorKind.Configuration, "--head must be the 64 hex digits that cdc audit verify printed.");
        if (parsed.GetValue(KeyFile) is not null && parsed.GetValue(Directory) is null)
            throw new CdcException(CdcErrorKind.Configuration, "--key-file goes with --directory. A configuration has its own key.");
        return new VerifyRequest
        {
            Head = parsed.GetValue(Head),
            PublicKeys = parsed.GetValue(AuditCommand.PublicKey) is { } path ? SigningKey.LoadPublic(path) : null,
            Checkpoints = parsed.GetValue(Checkpoints),
            Archives = parsed.GetValue(AuditCommand.Archives) ?? [],
            ChecksIndex = true,
        };
    }

    private static async Task<(AuditVerdict Verdict, bool IsArchive)> VerifyAsync(ParseResult parsed, VerifyRequest request, ILogger logger)
    {
        if (parsed.GetValue(Directory) is { } directory)
        {
            var key = parsed.GetValue(KeyFile) is { } file ? TextFile.Read(file).TrimEnd('\r', '\n') : null;
            return await AuditLog.VerifyDirectoryAsync(directory, key, request, CancellationToken.None);
        }

        var path = parsed.GetRequiredValue(CommandLine.Config);
        PipelineOptions options;
        try
        {
            options = ConfigFile.Load(path, logger).Pipeline;
        }
        catch (CdcException) when (request.PublicKeys is not null && DirectoryWithoutSecrets(path, parsed) is { } configured)
        {
            logger.Notice("The configuration cannot be read whole, so the log is checked by its signatures alone.");
            return (await new AuditLog(new() { Directory = configured }).VerifyAsync(request, CancellationToken.None), false);
        }

        var (sink, log) = CommandLine.ReaderOf<AuditLog>(parsed, options, "audit");
        var needsDatabase = request.PublicKeys is not null && options.StateConnection is not null;
        return (await (needsDatabase ? Verify() : AgainstStateAsync(options, sink.Name, logger, Verify)), false);

        Task<AuditVerdict> Verify() => log.VerifyAsync(request, CancellationToken.None);
    }

    /// <summary>An auditor may have the configuration, and none of the secrets that it refers to.</summary>
    private static string? DirectoryWithoutSecrets(string path, ParseResult parsed)
    {
        var wanted = parsed.GetValue(CommandLine.Sink);
        var sinks = ConfigFile.LoadDirectories(path, "audit").FindAll(sink => wanted is null || sink.Name == wanted);
        return sinks is [var only] ? only.Directory : null;
    }

    /// <summary>
    /// Reads from the pipeline's state what the log has acknowledged. An auditor may have the log but not the state, so a
    /// state that is missing or unreadable gives only a notice and null.
    /// </summary>
    private static async Task<SinkRecord?> RecordOfAsync(PipelineOptions options, string sink, ILogger logger)
    {
        var why = "There is no state that knows this log.";
        try
        {
            await using var store = options.OpenStateToRead();
            var state = await PipelineState.LoadAsync(store);
            if (state.Records.GetValueOrDefault(sink) is { } record)
                return record;
        }
        catch (CdcException e)
        {
            why = e.Message;
        }

        logger.Notice($"{why.TrimEnd('.')}. So only --head or --checkpoints can show records that were cut off its end.");
        return null;
    }

    private static void PrintText(AuditVerdict verdict, bool isArchive)
    {
        CommandLine.Say(verdict.Problem is { } problem
            ? $"BROKEN after {verdict.Records:N0} sound record(s). {problem}"
            : $"OK: {verdict.Records:N0} record(s), head {verdict.Head}");
        var (first, last) = verdict.Range;
        if (verdict.Problem is null && (isArchive || first > 1))
            CommandLine.Say($"{(isArchive ? "The archive has" : "These are")} records from {first:N0} to {last:N0}.");
        if (DescribeSignatures(verdict) is { } signatures)
            CommandLine.Say(signatures);

        // Retention prunes many times a day, and only the latest says where the log starts.
        var latestPrune = verdict.Notes.LastOrDefault(note => note.Kind == NoteKind.Prune);
        foreach (var note in verdict.Notes.Where(note => note.Kind != NoteKind.Prune || note == latestPrune))
            CommandLine.Say(note.Description);
    }

    private static void PrintJson(AuditVerdict verdict)
    {
        JsonLine.Print(json =>
        {
            json.WriteBoolean("ok", verdict.Problem is null);
            json.WriteNumber("records", verdict.Records);
            json.WriteString("head", verdict.Head);
            json.WriteString("problem", verdict.Problem);
            json.WriteRaw("gaps", Numbers(NoteKind.Gap));
            json.WriteRaw("erasures", Numbers(NoteKind.Erasure));
            json.WriteRaw("prunes", Numbers(NoteKind.Prune));
            json.WriteNumber("first", verdict.Range.First);
            json.WriteNumber("last", verdict.Range.Last);
            json.WriteRaw("signedUpTo", verdict.SignedUpTo is { } signed ? $"{signed}" : "null");
        });

        string Numbers(NoteKind kind) =>
            $"[{string.Join(',', verdict.Notes.Where(note => note.Kind == kind).Select(note => note.Record))}]";
    }
}
