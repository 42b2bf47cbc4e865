using System.Diagnostics;
using System.Diagnostics.Metrics;

namespace CdcService.Hosting;

/// <summary>The instruments of one pipeline's handlers. docs/reference/library.md lists them, and their names are fixed.</summary>
internal sealed class HandlerMetrics : IDisposable
{
    private static readonly double[] Bounds = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60];

    // It has no scope, like the pipeline's meter, so that one rule of the host enables both.
    private readonly Meter _meter = new(CdcTelemetry.Name);
    private readonly Histogram<double> _duration;
    private readonly string _slot;

    public HandlerMetrics(string slot)
    {
        _slot = slot;
        var advice = new InstrumentAdvice<double> { HistogramBucketBoundaries = Bounds };
        _duration = _meter.CreateHistogram("cdc.handler.duration", "s", "How long a call of a handler takes.", tags: null, advice);
    }

    public bool HasListener => _duration.Enabled;

    public async Task MeasureAsync(string handler, Func<Task> call)
    {
        var started = Stopwatch.GetTimestamp();
        TagList tags = [new("slot", _slot), new("sink", handler)];
        try
        {
            await call();
        }
        catch (Exception e)
        {
            tags.Add("error.type", e.GetType().FullName);
            throw;
        }
        finally
        {
            _duration.Record(Stopwatch.GetElapsedTime(started).TotalSeconds, tags);
        }
    }

    public void Dispose() => _meter.Dispose();
}
