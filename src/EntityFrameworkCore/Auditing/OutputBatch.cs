using System.Data;
using System.Data.Common;

namespace CdcService.EntityFrameworkCore.Auditing;

/// <summary>
/// Sends a command that has output parameters together with its context. Npgsql refuses those in a command of several statements,
/// and takes them in a batch.
/// </summary>
internal sealed class OutputBatch
{
    private readonly DbCommand _command;

    public OutputBatch(DbCommand command, string context)
    {
        _command = command;
        Batch = command.Connection!.CreateBatch();
        Batch.Transaction = command.Transaction;
        Batch.Timeout = command.CommandTimeout;

        // A parameter can belong to only one command.
        var copies = command.Parameters.Cast<ICloneable>().Select(parameter => parameter.Clone());
        Add(command.CommandText, copies);
        Add(ContextSql.Emit, [ContextSql.ParameterFor(command, context)]);
    }

    public DbBatch Batch { get; }

    public static bool IsNeededBy(DbCommand command) =>
        command.Parameters.Cast<DbParameter>().Any(parameter => parameter.Direction != ParameterDirection.Input);

    /// <summary>Hands the output values to the caller's parameters, once the batch has run, and passes its result on.</summary>
    public T Finish<T>(T result)
    {
        var copies = Batch.BatchCommands[0].Parameters;
        for (var i = 0; i < copies.Count; i++)
        {
            if (copies[i].Direction != ParameterDirection.Input)
                _command.Parameters[i].Value = copies[i].Value;
        }

        return result;
    }

    private void Add(string sql, IEnumerable<object> parameters)
    {
        var statement = Batch.CreateBatchCommand();
        statement.CommandText = sql;
        statement.Parameters.AddRange(parameters.ToArray());
        Batch.BatchCommands.Add(statement);
    }
}
