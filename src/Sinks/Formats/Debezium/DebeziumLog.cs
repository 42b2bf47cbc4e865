using Microsoft.Extensions.Logging;

namespace CdcService.Sinks.Formats.Debezium;

internal static partial class DebeziumLog
{
    [LoggerMessage(
        LogLevel.Warning,
        "{Table} has a money column. The server's lc_monetary has {Actual} digits after the point, and debezium.moneyDigits is {Set}. "
        + "Precise amounts are padded or rounded to that, as in Debezium. Set it to the locale's, unless consumers expect this scale.")]
    public static partial void MoneyDigitsDiffer(this ILogger logger, string table, int actual, int set);
}
