using CdcService.Replication.Connections;
using Npgsql;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class NpgsqlInternalsTests
{
    [Fact]
    public void Break_is_found_with_the_parameters_of_any_release()
    {
        var before = new Connection<OneParameter>();
        var after = new Connection<TwoParameters>();
        var reason = new IOException();

        new NpgsqlInternals(before.GetType()).BreakConnector(before, reason);
        new NpgsqlInternals(after.GetType()).BreakConnector(after, reason);

        Assert.Equal((reason, reason), (before.Connector.Reason, after.Connector.Reason));
    }

    [Fact]
    public void A_release_that_lacks_a_member_is_refused_by_name()
    {
        var error = Assert.Throws<CdcException>(() => new NpgsqlInternals(typeof(Connection<object>)));

        Assert.Contains("lacks the private member NpgsqlConnector.Break", error.Message);
    }

    private sealed class Connection<T>
        where T : new()
    {
        public NpgsqlConnection? Ordinary { get; set; }

        public T Connector { get; } = new();

        public Task<object[]> ReadSingleRow(string command, CancellationToken cancellationToken) =>
            Task.FromResult<object[]>([Connector!, command, cancellationToken]);
    }

    private sealed class OneParameter
    {
        public Exception? Reason { get; private set; }

        public void Break(Exception reason) => Reason = reason;
    }

    private sealed class TwoParameters
    {
        public Exception? Reason { get; private set; }

        public void Break(Exception reason, bool marksHostOffline) => Reason = marksHostOffline ? null : reason;
    }
}
