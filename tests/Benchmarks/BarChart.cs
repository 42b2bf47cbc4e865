using System.Security;

namespace CdcService.Benchmarks;

/// <summary>Draws rates as an SVG of horizontal bars, with cdc's own in colour.</summary>
internal static class BarChart
{
    public static string Draw(string title, List<(string Name, double Rate)> rates)
    {
        const int Left = 230, Longest = 440, Top = 48, Row = 30;
        var most = rates.Max(bar => bar.Rate);
        var bars = rates.Select((bar, index) =>
        {
            var y = Top + (index * Row);
            var width = (int)(Longest * bar.Rate / most);
            var colour = bar.Name.StartsWith("cdc", StringComparison.Ordinal) ? "#2563eb" : "#9ca3af";
            return $"""
                  <text x="{Left - 10}" y="{y + 15}" text-anchor="end">{SecurityElement.Escape(bar.Name)}</text>
                  <rect x="{Left}" y="{y}" width="{width}" height="20" rx="2" fill="{colour}"/>
                  <text x="{Left + width + 8}" y="{y + 15}">{bar.Rate:N0}</text>
                """;
        });
        var height = Top + (rates.Count * Row) + 8;
        return $"""
            <svg xmlns="http://www.w3.org/2000/svg" width="760" height="{height}" font-family="sans-serif" font-size="13" fill="#111827">
              <rect width="100%" height="100%" fill="white"/>
              <text x="16" y="26" font-size="15" font-weight="bold">{SecurityElement.Escape(title)}</text>
            {string.Join('\n', bars)}
            </svg>

            """;
    }
}
