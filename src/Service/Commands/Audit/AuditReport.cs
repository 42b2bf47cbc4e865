using System.Net;
using System.Text.Json;
using CdcService.Sinks.Audit.Checking;
using CdcService.Sinks.Audit.Queries;
using CdcService.Telemetry;

namespace CdcService.Commands.Audit;

/// <summary>One HTML page with records of an audit log and the result of its check. It has no script, and loads nothing.</summary>
/// <param name="sink">The log's name.</param>
/// <param name="conditions">The question, in words.</param>
/// <param name="limit">The most records to show.</param>
internal sealed class AuditReport(string sink, List<string> conditions, int limit)
{
    private const int LongestValue = 2000, Bars = 60;

    // Each record is kept as its HTML, in which long values are cut. That bounds the memory.
    private readonly List<Item> _items = [];
    private long _matches;

    public bool Add(ReadOnlyMemory<byte> record)
    {
        if (++_matches > limit)
            return true;
        var entry = new AuditEntry(record);
        _items.Add(new Item(entry.Seq, entry.At, entry.Xid, HtmlOfContext(entry.Context), HtmlOf(entry)));
        return true;
    }

    public void Write(TextWriter page, AuditVerdict verdict, List<string> notices)
    {
        using var style = new StreamReader(typeof(AuditReport).Assembly.GetManifestResourceStream("report.css")!);
        var question = conditions.Count == 0 ? "All records" : $"Records with {string.Join(", ", conditions)}";
        var count = _matches > limit ? $"The first {limit:N0} of {_matches:N0} are shown." : $"There are {_matches:N0}.";
        page.Write($"""
            <!doctype html>
            <html lang="en">
            <meta charset="utf-8">
            <meta name="viewport" content="width=device-width, initial-scale=1">
            <meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
            <title>Audit log {Text(sink)}</title>
            <style>{style.ReadToEnd()}</style>
            <h1>Audit log <span>{Text(sink)}</span></h1>
            <p class="faint">{Text(question)}. {count} All times are UTC. This page was written at {DateTime.UtcNow:u}.</p>

            """);
        WriteVerdict(page, verdict, notices);
        WriteChart(page);
        page.WriteLine("<ol class=\"timeline\">");
        Item? previous = null;
        foreach (var item in _items)
        {
            var continues = previous is not null && (item.Xid, item.Context) == (previous.Xid, previous.Context)
                && (item.At - previous.At).Duration() < TimeSpan.FromSeconds(1);
            if (!continues)
            {
                var transaction = item.Xid is { } xid ? $"<span class=\"faint\">transaction {xid}</span>" : "";
                page.WriteLine($"<li><h2><time>{item.At:yyyy-MM-dd HH:mm:ss.fff}</time>{item.Context}{transaction}</h2>");
            }

            page.WriteLine(item.Html);
            previous = item;
        }

        page.WriteLine("</ol>\n</html>");
    }

    /// <summary>Characters that change the direction of text are shown as escapes, so that a value cannot look like another.</summary>
    private static string Text(string text)
    {
        var shown = text.Length <= LongestValue ? text : $"{text[..LongestValue]}… ({text.Length:N0} characters)";
        return WebUtility.HtmlEncode(string.Join('\n', shown.Split('\n').Select(TerminalText.Escape)));
    }

    private static void WriteVerdict(TextWriter page, AuditVerdict verdict, List<string> notices)
    {
        var (first, last) = verdict.Range;
        var signatures = AuditVerifyCommand.DescribeSignatures(verdict) ?? "Signatures were not checked.";
        var result = verdict.Problem is { } problem
            ? $"<strong>The log is broken</strong><p>{Text(problem)}</p><p>The check ended after {verdict.Records:N0} record(s).</p>"
            : $"<strong>The log is intact</strong><p>All {verdict.Records:N0} record(s), from {first:N0} to {last:N0}, were checked. "
                + $"{signatures}</p><p class=\"faint\">Head <code>{Text(verdict.Head)}</code></p>";
        page.WriteLine($"<section class=\"verdict {(verdict.Problem is null ? "ok" : "broken")}\">{result}");
        foreach (var notice in notices)
            page.WriteLine($"<p class=\"notice\">{Text(notice)}</p>");
        page.WriteLine("</section>");
    }

    private static string HtmlOfContext(string? context)
    {
        if (context is not ['{', ..])
            return context is null ? "" : $"<span class=\"who\">{Text(Csv.TextOf(context))}</span>";
        try
        {
            var members = AuditEntry.ValuesOf(JsonElement.Parse(context)).Take(20);
            return string.Concat(
                members.Select(each => $"<span class=\"who\"><i>{Text(each.Key)}</i> {Text(Csv.TextOf(each.Value))}</span>"));
        }
        catch (Exception e) when (e is JsonException or InvalidOperationException)
        {
            return $"<span class=\"who\">{Text(context)}</span>";
        }
    }

    private static string HtmlOf(AuditEntry entry)
    {
        var kind = entry.Operation is "insert" or "update" or "delete" or "read" ? entry.Operation : "other";
        var key = entry.IsErased ? "<em>The key and the values were erased.</em>" : $"<code>{Text(entry.Key ?? "")}</code>";
        var rows = entry.Changes.Select(change =>
            $"<tr><th>{Text(change.Name)}</th>{Cell(change.Before, "old")}{Cell(change.After, "new")}</tr>");
        var values = entry.Changes.Count == 0
            ? ""
            : $"<table><thead><tr><th>column</th><th>old value</th><th>new value</th></tr></thead>{string.Concat(rows)}</table>";
        var text = entry.Text is null ? "" : $"<p>{Text(entry.Text)}</p>";
        return $"<article id=\"r{entry.Seq}\"><h3><b class=\"{kind}\">{Text(entry.Operation)}</b> {Text(entry.Table ?? "")} {key}"
            + $"<a href=\"#r{entry.Seq}\">record {entry.Seq}</a></h3>{text}{values}</article>";

        static string Cell(string? json, string age) => json switch
        {
            null => "<td></td>",
            "null" => $"<td class=\"{age}\"><em>NULL</em></td>",
            _ => $"<td class=\"{age}\">{Text(Csv.TextOf(json))}</td>",
        };
    }

    /// <summary>Draws how many records fall into each stretch of time. A bar leads to its first record.</summary>
    private void WriteChart(TextWriter page)
    {
        if (_items.Count < 2)
            return;
        var start = _items.Min(item => item.At);
        var end = _items.Max(item => item.At);
        var ticksInBar = ((end - start).Ticks / Bars) + 1;
        var bars = _items.ToLookup(item => (item.At - start).Ticks / ticksInBar);
        var highest = bars.Max(bar => bar.Count());
        page.Write("<nav class=\"chart\" aria-label=\"Records over time\">");
        for (var i = 0; i < Bars; i++)
        {
            var title = $"{bars[i].Count():N0} record(s) from {start.AddTicks(i * ticksInBar):u}";
            page.Write(bars[i].FirstOrDefault() is { } first
                ? $"<a href=\"#r{first.Seq}\" title=\"{title}\" style=\"height:{Math.Max(6, 100 * bars[i].Count() / highest)}%\"></a>"
                : "<span></span>");
        }

        page.WriteLine($"</nav><p class=\"axis faint\"><span>{start:u}</span><span>{end:u}</span></p>");
    }

    private sealed record Item(long Seq, DateTime At, uint? Xid, string Context, string Html);
}
