using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Transforms;

/// <summary>A step between the connector and the converters. Threads may share it.</summary>
internal interface ITransform
{
    /// <summary>Changes a record in place. Returns false if the record is dropped.</summary>
    /// <exception cref="UnencodableException">The record does not fit the transform's settings.</exception>
    bool Apply(ConnectRecord record);
}
