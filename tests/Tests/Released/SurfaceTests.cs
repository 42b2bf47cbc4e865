namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class SurfaceTests
{
    [Fact]
    public async Task Every_released_command_flag_setting_field_metric_and_route_is_still_there()
    {
        var released = await File.ReadAllLinesAsync(Path.Combine(ReleasedFiles.Root, "surface.txt"));

        Assert.Equal(
            ["command", "event", "metric", "output", "record", "route", "setting"],
            released.Select(line => line.Split(' ')[0]).Distinct());
        Assert.Empty(released.Except(await Surface.ReadAsync()));
    }
}
