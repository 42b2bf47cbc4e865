using System.Text;
using CdcService.Replication;
using CdcService.Sinks.Formats;

namespace CdcService.Sinks.Search;

/// <summary>A row's key as the text of its JSON object, which is how the search sinks tell documents apart.</summary>
internal static class DocumentKey
{
    public static string Of(Row key) => Encoding.UTF8.GetString(JsonText.Of(key));

    public static Row Require(Change change) => change.Key ?? throw new SinkException(
        $"{change.Table} has no key, so its rows cannot be documents. Add a primary key, or list the sink's tables without it.")
    { Position = change.Position };
}
