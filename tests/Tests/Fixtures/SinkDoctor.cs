using CdcService.Configuration;

namespace CdcService.Tests;

/// <summary>Reads sinks from cdc.json, and runs their checks, without a source.</summary>
internal static class SinkDoctor
{
    /// <param name="entries">The entries of <c>sinks</c>, which may be written with single quotes.</param>
    public static SinkRegistration Load(string entries)
    {
        using var directory = new TempDirectory();
        var json = $$"""{ 'source': { 'connection': 'host=h' }, 'sinks': [{{entries}}] }""";
        File.WriteAllText(directory["cdc.json"], json.Replace('\'', '"'));
        return ConfigFile.Load(directory["cdc.json"], new TestLog(), []).Pipeline.Sinks[0];
    }

    /// <summary>What the doctor says of a sink that takes <see cref="Synthetic.Table"/>: one line a finding, after its verdict.</summary>
    public static async Task<string> ExamineAsync(SinkRegistration sink)
    {
        var checkup = new SinkCheckup([Synthetic.Table()], Synthetic.History);
        try
        {
            await sink.Check!(default).InTime();
            await sink.Examine!(checkup, default).InTime();
        }
        catch (Exception e) when (e is IOException or CdcException)
        {
            checkup.Fail(e.Message);
        }

        var proofs = checkup.Failures.Count == 0 ? checkup.Proofs : [];
        return string.Join('\n', [.. Lines("Ok", proofs), .. Lines("Failure", checkup.Failures), .. Lines("Warning", checkup.Warnings)]);

        static IEnumerable<string> Lines(string verdict, List<string> messages) => messages.Select(message => $"{verdict}: {message}");
    }

    /// <summary>Opens the sink, and delivers a batch as the pipeline does.</summary>
    public static async Task DeliverAsync(SinkRegistration sink, ChangeBatch batch)
    {
        await using var opened = await sink.OpenAsync(default);
        await (opened is IBookmarkSink ? opened.ResumeAsync(batch) : opened.DeliverAsync(batch));
    }
}
